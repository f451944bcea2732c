"""Newton steps in θ that respect bounds and fixed parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.newton import Outcome, Probe, newton

# A scale that must shrink a long way then does so tenfold at each step.
_TOWARDS_BOUND = 0.9
# What iterative solves leave in the eigenvalues of an information with a unit diagonal.
_NOISE = 1e-7


class Step(NamedTuple):
    """A step in θ and the gain it promises.

    `distance` is the squared length of the full step in standard errors, and `variance` the
    diagonal of the inverse information.
    """

    theta: Array
    gain: Array
    distance: Array
    variance: Array


class Box(NamedTuple):
    """Where θ may go."""

    lower: Array
    upper: Array
    free: Array

    @staticmethod
    def unbounded(size: int) -> "Box":
        return Box(xp.full(size, -xp.inf), xp.full(size, xp.inf), xp.ones(size, dtype=bool))

    def clip(self, theta: Array) -> Array:
        """θ inside the box. A step cut at a bound can miss it by rounding, so it is snapped."""
        slack = 1e-12 * xp.abs(theta)
        theta = xp.where(theta - slack <= self.lower, self.lower, theta)
        return xp.where(theta + slack >= self.upper, self.upper, theta)

    def on_bound(self, theta: Array) -> Array:
        return self.free & ((theta <= self.lower) | (theta >= self.upper))

    def blocks(self, theta: Array, direction: Array) -> Array:
        """Which parameters cannot move this way."""
        stopped = xp.where(direction > 0, theta >= self.upper, theta <= self.lower)
        return stopped | ~self.free

    def cut(self, theta: Array, step: Array, near: ArrayLike = xp.inf) -> Array:
        """The step without its blocked parts, ended at the first bound it meets.

        It stops short of a bound that is not yet `near`, since many models are undefined there.
        """
        step = xp.where(self.blocks(theta, step), 0.0, step)
        room = xp.where(step > 0, self.upper, self.lower) - theta
        room = xp.where(xp.abs(room) > near, _TOWARDS_BOUND * room, room)
        return step * xp.min(xp.where(step == 0, 1.0, xp.minimum(room / step, 1.0)))

    def ascent(
        self, theta: Array, gradient: Array, information: Array, cautious: bool = False
    ) -> Step:
        """The Newton step uphill, where `information` is minus the Hessian.

        Where that is indefinite or singular, a `cautious` step distrusts its small eigenvalues.
        """
        movable = ~self.blocks(theta, gradient)
        gradient = xp.where(movable, gradient, 0.0)
        # After Coleman and Li (1996). A scale that must shrink makes ℓ convex, and the step in
        # every other parameter wild. This term mends that, and vanishes with the gradient.
        room = xp.abs(xp.where(gradient > 0, self.upper, self.lower) - theta)
        is_far = room**2 * xp.abs(xp.diagonal(information)) > 1
        barrier = xp.diag(xp.where(is_far, 2 * xp.abs(gradient) / room, 0.0))
        root, lowest = linalg.inverse_root(information + barrier, movable)
        whitened = xp.sum(root * gradient[:, None], axis=0)
        variance = xp.sum(root**2, axis=1)
        distance = xp.sum(whitened**2)
        if cautious:
            eigenvalues = 1 / xp.sum(
                root**2 * xp.abs(xp.diagonal(information + barrier))[:, None], 0
            )
            floor = xp.where(lowest < _NOISE, xp.sqrt(xp.maximum(xp.abs(lowest), _NOISE)), 0.0)
            whitened = whitened / xp.fmax(1.0, floor / eigenvalues)
        step = self.cut(theta, xp.sum(root * whitened[None, :], axis=1), xp.sqrt(variance))
        return Step(step, xp.sum(gradient * step), distance, variance)


def second_order(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a scalar function, in one pass."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def maximise(
    function: Callable[[Array], Array],
    start: Array,
    box: Box,
    tolerance: float = 1e-12,
    max_steps: ArrayLike = 100,
) -> Outcome:
    """Maximise a log-likelihood in θ alone. The probe's details are minus its Hessian."""

    def probe(theta: Array) -> Probe:
        theta = box.clip(theta)
        value, gradient, hessian = second_order(function, theta)
        step = box.ascent(theta, gradient, -hessian)
        return Probe(theta, step.theta, -value, step.gain, step.distance, -hessian)

    return newton(probe, start, tolerance, max_steps)
