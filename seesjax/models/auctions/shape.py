"""A smooth spline that bends a normal distribution into another shape."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import Parameter

# The scale of the logistic curve along which the slope changes at a knot.
_ROUNDNESS = 0.35
# A much thinner tail would leave a part of the support empty, where no equilibrium is determined.
_THINNEST, _THICKEST = -0.7, 2.5


def bend_parameters(prefix: str, knots: Sequence[float]) -> tuple[Parameter, ...]:
    return tuple(Parameter(f"{prefix}bend:{x:g}", 0.0, _THINNEST, _THICKEST) for x in knots)


def normal_score(z: Array, knots: Sequence[float], bends: Array) -> Array:
    """A rising function of z that is 0 at 0, and is z itself if no knot bends.

    On the far side of a knot from 0, the distribution is exp(bend) times as spread out as on the
    near side. A knot at 0 compares the right with the left.
    """
    if not len(knots):
        return z
    places = np.asarray(knots, dtype=float)
    to_the_right = np.arange(len(places) + 1) > np.arange(len(places))[:, None]
    slopes = jnp.exp(-bends @ (to_the_right - (1 - np.sign(places))[:, None] / 2))
    score = z * slopes[0]
    for k, knot in enumerate(knots):
        corner = _ramp((z - knot) / _ROUNDNESS) - np.logaddexp(0, -knot / _ROUNDNESS)
        score = score + (slopes[k + 1] - slopes[k]) * _ROUNDNESS * corner
    return score


@jax.custom_jvp
def _ramp(x: Array) -> Array:
    """log(1 + eˣ). It and its slope are stored, or XLA would compute them for each derivative."""
    return lax.optimization_barrier(jnp.logaddexp(0, x))


@jax.custom_jvp
def _step(x: Array) -> Array:
    return lax.optimization_barrier(lax.logistic(x))


_ramp.defjvps(lambda change, _, x: change * _step(x))
_step.defjvps(lambda change, step, _: change * (step * (1 - step)))
