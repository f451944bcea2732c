"""Newton steps in θ that respect bounds and fixed parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seesjax.numerics import linalg
from seesjax.numerics.newton import Outcome, Probe, newton

# A scale that must shrink a long way then does so tenfold at each step.
_TOWARDS_BOUND = 0.9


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
        return Box(jnp.full(size, -jnp.inf), jnp.full(size, jnp.inf), jnp.ones(size, dtype=bool))

    def clip(self, theta: Array) -> Array:
        """θ inside the box. A step cut at a bound can miss it by rounding, so it is snapped."""
        slack = 1e-12 * jnp.abs(theta)
        theta = jnp.where(theta - slack <= self.lower, self.lower, theta)
        return jnp.where(theta + slack >= self.upper, self.upper, theta)

    def on_bound(self, theta: Array) -> Array:
        return self.free & ((theta <= self.lower) | (theta >= self.upper))

    def blocks(self, theta: Array, direction: Array) -> Array:
        """Which parameters cannot move this way."""
        stopped = jnp.where(direction > 0, theta >= self.upper, theta <= self.lower)
        return stopped | ~self.free

    def cut(self, theta: Array, step: Array, near: ArrayLike = jnp.inf) -> Array:
        """The step without its blocked parts, ended at the first bound it meets.

        It stops short of a bound that is not yet `near`, since many models are undefined there.
        """
        step = jnp.where(self.blocks(theta, step), 0.0, step)
        room = jnp.where(step > 0, self.upper, self.lower) - theta
        room = jnp.where(jnp.abs(room) > near, _TOWARDS_BOUND * room, room)
        return step * jnp.min(jnp.where(step == 0, 1.0, jnp.minimum(room / step, 1.0)))

    def ascent(self, theta: Array, gradient: Array, information: Array) -> Step:
        """The Newton step uphill, where `information` is minus the Hessian."""
        movable = ~self.blocks(theta, gradient)
        gradient = jnp.where(movable, gradient, 0.0)
        # After Coleman and Li (1996). A scale that must shrink makes ℓ convex, and the step in
        # every other parameter wild. This term mends that, and vanishes with the gradient.
        room = jnp.abs(jnp.where(gradient > 0, self.upper, self.lower) - theta)
        is_far = room**2 * jnp.abs(jnp.diagonal(information)) > 1
        barrier = jnp.diag(jnp.where(is_far, 2 * jnp.abs(gradient) / room, 0.0))
        root, _ = linalg.inverse_root(information + barrier, movable)
        whitened = jnp.sum(root * gradient[:, None], axis=0)
        variance = jnp.sum(root**2, axis=1)
        step = self.cut(theta, jnp.sum(root * whitened[None, :], axis=1), jnp.sqrt(variance))
        return Step(step, jnp.sum(gradient * step), jnp.sum(whitened**2), variance)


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
