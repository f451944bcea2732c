"""Dense Jacobians in forward mode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_AT_ONCE = 100
_BATCH = 16


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The function at the vector `x`, and its derivatives on a new last axis.

    Many directions are taken in small batches, whose intermediate arrays stay in the cache.
    """
    size = len(x)
    if size <= _MOST_AT_ONCE:
        jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return value, jacobian
    value, linear = jax.linearize(function, x)

    def columns(positions: Array) -> Array:
        return jax.vmap(linear)(jax.nn.one_hot(positions, size, dtype=float))

    batches = lax.map(columns, jnp.arange(size + -size % _BATCH).reshape(-1, _BATCH))
    return value, jnp.moveaxis(batches.reshape(-1, *value.shape)[:size], 0, -1)
