"""Safeguarded Newton solves of systems of equations.

Unknowns have shape (blocks, size), and each block's equations read that block alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from seesjax.numerics import linalg
from seesjax.numerics.arrays import while_loop, xp
from seesjax.numerics.driver import Iteration, drive
from seesjax.numerics.newton import Probe, newton

Linearise = Callable[[Array], tuple[Array, linalg.Solver]]
"""The equations' value at a point, and what solves with their Jacobian there."""

TOLERANCE = 1e-18
"""On the squared relative step."""
_MAX_STEPS = 100
_SHORTEST_STEP = 1e-12
_ATTEMPTS = 3
_RELAXATIONS = 200


class Roots(NamedTuple):
    """The last point, Newton's step from it, the Jacobian's factor and the squared residual."""

    point: Array
    step: Array
    factor: Any
    merit: Array
    found: Array


def examine(linearise: Linearise, x: Array, tolerance: Any = TOLERANCE) -> Roots:
    """How near `x` is to a root."""
    value, factor = linearise(x)
    step = -factor.solve(value[..., None])[..., 0]
    return Roots(x, step, factor, _total(value**2), _distance(x, step) < tolerance)


def find_root(
    examine: Callable[[Array], Roots],
    start: Array,
    tolerance: float = TOLERANCE,
    max_steps: Any = _MAX_STEPS,
) -> Roots:
    """The root nearest `start`, stable or not, of a single block."""

    def probe(x: Array) -> Probe:
        roots = examine(x)
        merit = roots.merit[0]
        return Probe(x, roots.step, merit, 2 * merit, _distance(x, roots.step)[0], roots.factor)

    outcome = newton(probe, start, tolerance, max_steps)
    last = outcome.probe
    return Roots(last.point, last.step, last.details, last.merit[None], outcome.converged[None])


class _Blocks(NamedTuple):
    roots: Roots
    length: Array
    steps: Array

    @property
    def trial(self) -> Array:
        # A rejected block is walked back along the step it took, so no best point is stored.
        last = self.roots
        ahead = xp.where(self.length[:, None] == 1, last.step, -last.step)
        return xp.where(last.found[:, None], last.point, last.point + ahead)


@dataclasses.dataclass(frozen=True)
class _BlockNewton(Iteration[_Blocks]):
    """Each block has its own step length. The state is small, as carrying it is the main cost."""

    def init(self, trial: Array, blank: Roots) -> _Blocks:
        return _Blocks(blank._replace(point=trial), xp.ones(len(trial)), xp.int64(0))

    def step(self, state: _Blocks, result: Roots) -> _Blocks:
        last = state.roots
        fell = (state.steps == 0) | result.found | (result.merit < last.merit)
        roots = result._replace(
            step=xp.where(fell[:, None], result.step, last.step / 2),
            merit=xp.where(fell, result.merit, last.merit),
        )
        usable = xp.isfinite(roots.merit + _total(roots.step))
        length = xp.where(usable, xp.where(fell, 1.0, state.length / 2), 0.0)
        return _Blocks(roots, length, state.steps + 1)

    def terminate(self, state: _Blocks) -> Array:
        going = ~state.roots.found & (state.length > _SHORTEST_STEP)
        return ~xp.any(going) | (state.steps >= _MAX_STEPS)


class _Attempts(NamedTuple):
    roots: Roots
    number: Array

    @property
    def trial(self) -> tuple[Array, Array, Array]:
        return self.roots.point, self.roots.found, self.number


@dataclasses.dataclass(frozen=True)
class _UntilFound(Iteration[_Attempts]):
    def init(self, trial: Any, blank: Roots) -> _Attempts:
        return _Attempts(blank, xp.int64(0))

    def step(self, state: _Attempts, result: Roots) -> _Attempts:
        return _Attempts(result, state.number + 1)

    def terminate(self, state: _Attempts) -> Array:
        return xp.all(state.roots.found) | (state.number >= _ATTEMPTS)


def find_many_roots(
    linearise: Linearise,
    start: Array,
    gap: Callable[[Array], Array] | None,
    tolerance: Any = TOLERANCE,
) -> Roots:
    """The root nearest `start` in each of many small blocks.

    If the equations are a `gap` x − Ψ(x), a block that is stuck where its Jacobian is singular is
    freed by damped iterations of Ψ.
    """

    def solve(x: Array) -> Roots:
        return drive(_BlockNewton(), lambda x: examine(linearise, x, tolerance), x).roots

    def attempt(trial: tuple[Array, Array, Array]) -> Roots:
        assert gap is not None
        last, found, number = trial
        _, x = while_loop(
            lambda state: state[0] < number * _RELAXATIONS,
            lambda state: (state[0] + 1, state[1] - gap(state[1]) / 2),
            (xp.int64(0), start),
        )
        return solve(xp.where(found[:, None], last, xp.where(xp.isfinite(x), x, start)))

    first = start, xp.zeros(len(start), dtype=bool), xp.int64(0)
    return solve(start) if gap is None else drive(_UntilFound(), attempt, first).roots


def _distance(x: Array, step: Array) -> Array:
    return _total((step / (1 + xp.abs(x))) ** 2)


def _total(x: Array) -> Array:
    return linalg.product(x, xp.ones((x.shape[1], 1)))[:, 0]
