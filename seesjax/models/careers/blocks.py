"""Integrals in many states or rows, a block at a time, so that the work stays in the cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import stage

# States times points.
_BLOCK = 8192


def in_blocks(function: Callable[[Any], Any], arrays: Any, points: int, count: Any = None) -> Any:
    """`function(arrays)`, where all have a last axis of states. Beyond `count`, it gives 0."""
    width = jax.tree.leaves(arrays)[0].shape[-1]
    size, count = min(width, max(_BLOCK // points, 32)), width if count is None else count

    def at(start: Array) -> Any:
        return function(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, -1), arrays)
        )

    def fill(number: Array, tables: Any) -> Any:
        def put(table: Array, part: Array) -> Array:
            part = jnp.where(start + jnp.arange(size) < count, part, 0.0)
            return lax.dynamic_update_slice_in_dim(table, part, start, part.ndim - 1)

        start = jnp.int64(jnp.minimum(number * size, width - size))
        return jax.tree.map(put, tables, staged(start))

    staged, blank = stage(at, jnp.int64(0))
    tables = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], width)), blank)
    return lax.fori_loop(0, (count + size - 1) // size, fill, tables)


def over_rows(function: Callable[[Any], Any], row: Any, points: int) -> Any:
    """A function of many rows, on one row. Under any `vmap`s, it takes them all in blocks."""

    @jax.custom_batching.custom_vmap
    def many(rows: Any) -> Any:
        return in_blocks(function, rows, points)

    @many.def_vmap
    def more(size: int, batched: Any, rows: Any) -> Any:
        def merged(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], size * x.shape[-1])

        def parted(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, x.shape[-1] // size), -2, 0)

        if not any(jax.tree.leaves(batched)):
            # Under a second derivative JAX asks this too, and would ask again of `many`, for ever.
            found = in_blocks(function, rows, points)
            return found, jax.tree.map(lambda _: False, found)
        found = jax.tree.map(parted, many(jax.tree.map(merged, rows, batched[0])))
        return found, jax.tree.map(lambda _: True, found)

    return jax.tree.map(lambda x: x[..., 0], many(jax.tree.map(lambda x: x[..., None], row)))
