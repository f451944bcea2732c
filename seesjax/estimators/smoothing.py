"""Local-linear kernel regression with a cross-validated bandwidth."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.numerics import linalg

# In standard deviations of each regressor. The widest is close to a straight line.
_BANDWIDTHS = np.geomspace(0.05, 5.0, 13)
_ROWS_AT_ONCE = 256


def local_linear(
    x: Array, y: Array, weights: Array, bandwidth: Array, leave_out: bool = False
) -> Array:
    """The fit of y, shape (n, J), at each row of standardised x, shape (n, D)."""
    regressors = jnp.column_stack([jnp.ones(len(x)), x])
    size = regressors.shape[1]
    products = regressors[:, :, None] * jnp.column_stack([regressors, y])[:, None, :]
    products = (weights[:, None, None] * products).reshape(len(x), -1)

    @jax.checkpoint
    def moments_at(point: Array) -> Array:
        return jnp.exp(-0.5 * jnp.sum((x - point[None]) ** 2, axis=1) / bandwidth**2) @ products

    moments = lax.map(moments_at, x, batch_size=_ROWS_AT_ONCE)
    moments = (moments - products if leave_out else moments).reshape(len(x), size, -1)
    # The ridge lets an isolated point fall back on a local mean.
    ridge = 1e-10 * jnp.diag(jnp.ones(size).at[0].set(1e-6))[None]
    lines = linalg.solve(moments[:, :, :size] + ridge, moments[:, :, size:])
    return jnp.sum(regressors[:, :, None] * lines, axis=1)


def cross_validated_bandwidth(x: Array, y: Array, weights: Array) -> Array:
    """The bandwidth that best predicts each row from the others."""

    def error(bandwidth: Array) -> Array:
        misses = y - local_linear(x, y, weights, bandwidth, leave_out=True)
        return jnp.nan_to_num(jnp.sum(weights[:, None] * misses**2), nan=jnp.inf)

    bandwidths = jnp.asarray(_BANDWIDTHS)
    return bandwidths[jnp.argmin(lax.map(error, bandwidths))]
