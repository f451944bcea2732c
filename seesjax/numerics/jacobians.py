"""Derivatives in forward mode, along many directions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.platforms import tuned_for_cpu

_MOST_AT_ONCE = 100
_BATCH = 16


def along(
    function: Callable[[Any], Any], x: Any, directions: Any, in_turn: bool = False
) -> tuple[Any, Any]:
    """The function at `x`, and its derivatives along `directions`, which run over a first axis.

    On a CPU many directions are taken in small batches, whose intermediate arrays stay in the
    cache. `in_turn` takes one at a time, so that memory does not grow with their number.
    """
    count = len(jax.tree.leaves(directions)[0])
    if not in_turn and (count <= _MOST_AT_ONCE or not tuned_for_cpu()):
        return jax.vmap(lambda move: jax.jvp(function, (x,), (move,)), 0, (None, 0))(directions)
    value, linear = jax.linearize(function, x)
    if in_turn:
        return value, lax.map(linear, directions)
    places = jnp.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
    found = lax.map(lambda at: jax.vmap(linear)(jax.tree.map(lambda x: x[at], directions)), places)
    return value, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The function at the vector `x`, and its derivatives on a new last axis."""
    value, slopes = along(function, x, jnp.eye(len(x)))
    return value, jnp.moveaxis(slopes, 0, -1)
