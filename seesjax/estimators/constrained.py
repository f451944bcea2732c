"""Maximise ℓ under the model's equations, which hold only at the end."""

import functools
from typing import Any, NamedTuple

from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.estimators.fixed_point import optimum_of
from seesjax.kinds.direct import curvatures
from seesjax.kinds.exact import reduce
from seesjax.kinds.problem import scattered_signs
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.solvable import Solvable
from seesjax.model.moments import Moments
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.numerics.driver import Iteration, drive
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.status import Status

# How much more sharply than ℓ the merit of MPEC bends away from the constraint.
_CONSTRAINT_WEIGHT = 100.0


def under_constraint(system: Solvable, start: Array, box: Box, max_steps: Any) -> Optimum:
    """Move p and θ together, so that the equations of `system` are never solved on the way."""
    system = system.sharing(len(start) + 1)
    first = Point(system.guess(start), start)
    direction = scattered_signs(first.beta.shape)
    if isinstance(system.criterion, Moments):
        # Moments bend in few directions, and their gradient is one of them.
        pull = system.score(first)[1].beta
        direction = xp.where(xp.any(pull != 0), pull, direction)
    bends = curvatures(system, first, direction)
    least = _CONSTRAINT_WEIGHT * bends[0] / xp.where(bends[1] > 0, bends[1], 1.0)

    def probe(weight: Array, point: Point) -> Probe:
        point = point._replace(theta=box.clip(point.theta))
        violation, factor = system.linearise(*point)
        repair = -factor.solve(violation[..., None])[..., 0]
        found = reduce(system, point, factor, repair)
        step = box.ascent(point.theta, found.gradient, found.information)
        infeasibility = weight * xp.sum(violation**2)
        singular = xp.isfinite(infeasibility) & ~xp.all(xp.isfinite(repair))
        return Probe(
            point,
            Point(repair + follow(found.slopes, step.theta), step.theta),
            merit=infeasibility - found.value,
            slope=step.gain + 2 * infeasibility,
            distance=step.distance + infeasibility,
            details=found,
            failure=xp.where(singular, Status.NO_EQUILIBRIUM, 0),
        )

    def search(trial: tuple[Array, Point]) -> Outcome:
        weighted = functools.partial(probe, least * trial[0])
        return newton(weighted, trial[1], system.tolerance, max_steps, shown=True, kinks=True)

    outcome = drive(_Stiffening(), search, (xp.float64(1), first)).outcome
    infeasible = outcome.probe.merit + outcome.probe.details.value > 1
    outcome = outcome._replace(status=xp.where(infeasible, Status.NO_EQUILIBRIUM, outcome.status))
    multipliers = system.unstack(outcome.probe.details.multipliers)
    return optimum_of(system, outcome, outcome.point, box, multipliers=multipliers)


class _Stiffened(NamedTuple):
    outcome: Outcome
    boost: Array

    @property
    def trial(self) -> tuple[Array, Point]:
        return self.boost, self.outcome.probe.point


class _Stiffening(Iteration[_Stiffened]):
    """Under too light a weight, MPEC's step need not lower its merit. So a stall raises that."""

    def init(self, trial: Any, blank: Outcome) -> _Stiffened:
        first = blank.probe._replace(point=trial[1])
        return _Stiffened(blank._replace(probe=first, status=xp.int64(Status.STALLED)), trial[0])

    def step(self, state: _Stiffened, result: Outcome) -> _Stiffened:
        return _Stiffened(result, _CONSTRAINT_WEIGHT * state.boost)

    def terminate(self, state: _Stiffened) -> Array:
        return (state.outcome.status != Status.STALLED) | (state.boost > _CONSTRAINT_WEIGHT**2)
