"""The damped Newton method that serves every estimator and every equilibrium solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from seesjax.console import show_progress
from seesjax.numerics.arrays import on_host, select, xp
from seesjax.numerics.driver import Iteration, drive
from seesjax.status import Status

RUNNING = -1
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-14
# Near a solution, small errors can hide a fall in the merit, so the distance may judge too.
_NEAR = 1e-2
# Closer still, a search that cannot improve has met rounding, and is done.
_CLOSE = 1e-6
# A peak may sit on a kink, where the gradient never vanishes. It is found once the full step is
# shorter than the first of these squared distances, and a step of the second has overshot it.
_NEAR_KINK, _ACROSS_KINK = 0.05**2, 0.01**2


class Probe(NamedTuple):
    """What a problem reports at one point.

    `point` may improve on the one asked for, as after an inner solve. `merit` must fall, at rate
    `slope` along `step`. `distance` is the squared distance to the solution, free of units. A
    non-zero `failure` is the `Status` of a point that cannot be used.
    """

    point: Any
    step: Any
    merit: Array
    slope: Array
    distance: Array
    details: Any = None
    failure: ArrayLike = 0


class Outcome(NamedTuple):
    """The last accepted probe, how the search stands, and how many probes it has taken.

    `length` is the share of the probe's step that is to be tried next.
    """

    probe: Probe
    status: Array
    steps: Array
    length: Array

    @property
    def trial(self) -> Any:
        return _moved(self.probe, self.steps > 0, self.length)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def point(self) -> Any:
        """The solution. The last step is free and squares the error, so it is taken."""
        return _moved(self.probe, self.converged, 1.0)


@dataclasses.dataclass(frozen=True)
class Newton(Iteration[Outcome]):
    """Follow the probes' steps, shortening them until the merit falls."""

    tolerance: Any
    max_steps: Any
    shown: bool = False
    shortest: float = _SHORTEST_STEP
    kinks: bool = False
    """Whether to stop on a kink. The distances must then be in standard errors."""

    def init(self, trial: Any, blank: Probe) -> Outcome:
        return Outcome(blank._replace(point=trial), xp.int64(RUNNING), xp.int64(0), xp.float64(1))

    def step(self, state: Outcome, result: Probe) -> Outcome:
        best, length, first = state.probe, state.length, state.steps == 0
        if self.shown and on_host():
            show_progress(step=state.steps + 1)
        usable = (result.failure == 0) & xp.isfinite(result.merit + result.distance)
        fell = result.merit <= best.merit - _SUFFICIENT_DECREASE * length * best.slope
        closer = (best.distance < _NEAR) & (result.distance < best.distance / 4)
        accept = first | (usable & (fell | closer))

        longer = xp.minimum(xp.maximum(4 * length, 0.25), 1.0)
        length = xp.where(accept, longer, _shorten(best, result, length))
        best = select(accept, result, best)
        status = xp.where(state.steps + 1 >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = xp.where(length < self.shortest, Status.STALLED, status)
        at_rounding_floor = (best.distance < _CLOSE) & (length < 0.1)
        done = (best.distance < self.tolerance) | at_rounding_floor
        if self.kinks:
            across = (best.distance < _NEAR_KINK) & (state.length**2 * best.distance < _ACROSS_KINK)
            on_kink = across & usable & ~accept & (best.distance >= _CLOSE) & ~done
            shorter = jax.tree.map(lambda x: xp.where(on_kink, length * x, x), best.step)
            best, done = best._replace(step=shorter), done | on_kink
        status = xp.where(done, Status.CONVERGED, status)
        failure = xp.where(result.failure == 0, Status.NOT_FINITE, result.failure)
        return Outcome(best, xp.where(first & ~usable, failure, status), state.steps + 1, length)

    def terminate(self, state: Outcome) -> Array:
        return state.status != RUNNING


def newton(
    probe: Callable[[Any], Probe],
    start: Any,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    shown: bool = False,
    kinks: bool = False,
) -> Outcome:
    """Run Newton's method. With `shown`, a fit's progress line counts its steps."""
    return drive(Newton(tolerance, max_steps, shown, kinks=kinks), probe, start)


def _moved(probe: Probe, moves: Array, length: Any) -> Any:
    return jax.tree.map(lambda x, step: xp.where(moves, x + length * step, x), *probe[:2])


def _shorten(best: Probe, trial: Probe, length: Array) -> Array:
    """The minimum of the parabola through the rejected trial, within safe limits."""
    promised = length * best.slope
    ratio = 0.5 * promised / (trial.merit - best.merit + promised)
    known = xp.isfinite(ratio) & (trial.failure == 0)
    return length * xp.where(known, xp.minimum(xp.maximum(ratio, 0.1), 0.5), 0.25)
