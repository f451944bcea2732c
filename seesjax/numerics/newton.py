"""The damped Newton loop that serves every estimator and every equilibrium solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seesjax._jax.staging import select, stage
from seesjax.status import Status

RUNNING = -1
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-14
# Near a solution, small errors can hide a fall in the merit, so the distance may judge too.
_NEAR = 1e-2
# Closer still, a search that cannot improve has met rounding, and is done.
_CLOSE = 1e-6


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
    """The last accepted probe, how the loop ended, and how many probes it took."""

    probe: Probe
    status: Array
    steps: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def point(self) -> Any:
        """The solution. The last step is free and squares the error, so it is taken."""
        probe = self.probe
        return jax.tree.map(
            lambda x, step: jnp.where(self.converged, x + step, x), probe.point, probe.step
        )


def newton(
    probe: Callable[[Any], Probe], start: Any, tolerance: ArrayLike, max_steps: ArrayLike
) -> Outcome:
    """Follow the probe's steps, shortening them until the merit falls. `probe` is traced once."""
    probe, blank = stage(probe, start)

    def iterate(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        (best, _, steps), length = state
        first = steps == 0
        trial = probe(jax.tree.map(lambda x, step: x + length * step, best.point, best.step))
        usable = (trial.failure == 0) & jnp.isfinite(trial.merit + trial.distance)
        fell = trial.merit <= best.merit - _SUFFICIENT_DECREASE * length * best.slope
        closer = (best.distance < _NEAR) & (trial.distance < best.distance / 4)
        accept = first | (usable & (fell | closer))

        length = jnp.where(accept, jnp.clip(4 * length, 0.25, 1.0), _shorten(best, trial, length))
        best = select(accept, trial, best)
        status = jnp.where(steps + 1 >= max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(length < _SHORTEST_STEP, Status.STALLED, status)
        at_rounding_floor = (best.distance < _CLOSE) & (length < 0.1)
        done = (best.distance < tolerance) | at_rounding_floor
        status = jnp.where(done, Status.CONVERGED, status)
        failure = jnp.where(trial.failure == 0, Status.NOT_FINITE, trial.failure)
        status = jnp.where(first & ~usable, failure, status)
        return Outcome(best, status, steps + 1), length

    state = Outcome(blank._replace(point=start), jnp.int64(RUNNING), jnp.int64(0)), jnp.float64(1)
    return lax.while_loop(lambda state: state[0].status == RUNNING, iterate, state)[0]


def _shorten(best: Probe, trial: Probe, length: Array) -> Array:
    """The minimum of the parabola through the rejected trial, within safe limits."""
    promised = length * best.slope
    ratio = 0.5 * promised / (trial.merit - best.merit + promised)
    known = jnp.isfinite(ratio) & (trial.failure == 0)
    return length * jnp.where(known, jnp.clip(ratio, 0.1, 0.5), 0.25)
