"""Do the scores vary as much as the Hessian says that they should?"""

from jax import Array

from seesjax.numerics.arrays import xp

# A ratio of standard errors that matters, and how many times its own noise its logarithm must be.
_MATERIAL, _BEYOND_NOISE = 1.3, 4.0


def robust_ratios(scores: Array, weights: Array, cov: Array) -> Array:
    """Each robust standard error over the Hessian's, or 1 where noise could explain it."""
    squares = (scores @ cov) ** 2
    robust = weights @ squares
    ratio = robust / xp.diagonal(cov)
    noise = xp.sqrt(weights @ squares**2) / robust + len(cov) / xp.sum(weights)
    clear = xp.abs(xp.log(ratio)) > xp.maximum(2 * xp.log(_MATERIAL), _BEYOND_NOISE * noise)
    return xp.where(clear, xp.sqrt(ratio), 1.0)
