"""Rows in tiles of one group each, so that a tile reads its function by one matrix product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SMALLEST, _LARGEST = 4, 128
# Each group leaves its last tile part empty. This holds the waste below a quarter of the rows.
_TILES_PER_GROUP = 4


class Tiles(NamedTuple):
    """`rows` and `real` are (tiles, slots). A slot that is not real repeats a row of its group."""

    groups: Array
    rows: Array
    real: Array
    slots: Array
    """Each row's place in the flattened tiles."""


def tile(groups: Array, count: int) -> Tiles:
    """Lay out rows that are in these of `count` groups. The shapes depend on the sizes alone."""
    n = len(groups)
    width = min(max(n // (_TILES_PER_GROUP * count), _SMALLEST), _LARGEST)
    tiles = (n + count * (width - 1)) // width
    order, sizes = jnp.argsort(groups), jnp.bincount(groups, length=count)
    empty = -sizes % width
    ordered = jnp.arange(n) + (jnp.cumsum(empty) - empty)[groups[order]]
    rows = jnp.full(tiles * width, -1).at[ordered].set(order).reshape(tiles, width)
    real = rows >= 0
    rows = jnp.where(real, rows, jnp.maximum(rows[:, :1], 0))
    return Tiles(groups[rows[:, 0]], rows, real, jnp.zeros_like(ordered).at[order].set(ordered))
