"""Move a spline's knots to where its residual is large, and solve again."""

import dataclasses
from typing import NamedTuple

from jax import Array

from seesjax._jax.kernels import construct
from seesjax.kinds.continuous.galerkin import Galerkin
from seesjax.model.base import Data
from seesjax.model.continuous import ContinuousModel, state_dimensions
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted
from seesjax.numerics.arrays import select, xp
from seesjax.numerics.driver import Iteration, drive
from seesjax.sieves.adaptive import AdaptiveSpline

_MOST_ROUNDS = 4
# The root mean square of the residual, as a share of p's spread.
_GOOD_ENOUGH = 2e-5


class _Round(NamedTuple):
    knots: Array
    p: Array
    misfit: Array
    better: Array


class _State(NamedTuple):
    trial: Array
    best: _Round
    rounds: Array
    improved: Array


@dataclasses.dataclass(frozen=True)
class _Refinement(Iteration[_State]):
    def init(self, trial: Array, blank: _Round) -> _State:
        return _State(trial, blank, xp.int64(0), xp.array(True))

    def step(self, state: _State, result: _Round) -> _State:
        improved = (state.rounds == 0) | (result.misfit < state.best.misfit)
        return _State(
            result.better, select(improved, result, state.best), state.rounds + 1, improved
        )

    def terminate(self, state: _State) -> Array:
        needless = (state.rounds > 0) & ~(state.best.misfit > _GOOD_ENOUGH)
        return needless | ~state.improved | (state.rounds >= _MOST_ROUNDS)


def refined(
    model: ContinuousModel,
    data: Data,
    criterion: Criterion,
    size: int,
    theta: Array,
    fitted: Fitted | None = None,
) -> tuple[Galerkin, Array]:
    """The system on the best knots for θ, and its solution on the branch of a `fitted` p."""

    def system_on(knots: Array) -> Galerkin:
        return construct(Galerkin, model, data, criterion, AdaptiveSpline(size, knots))

    def solve(knots: Array) -> _Round:
        system = system_on(knots)
        start = system.guess(theta) if fitted is None else system.near(fitted, theta)
        p = system.solve_roughly(start, theta).point
        return _Round(knots, p, *system.misfit_and_knots(p, theta))

    even = AdaptiveSpline(size).even_knots(state_dimensions(model))
    best = drive(_Refinement(), solve, even).best
    return system_on(best.knots), best.p
