"""Rows in tiles of one group each, so that what depends on the group alone is computed per tile.

A tile is as wide as the average group. So there are under twice as many tiles as groups, and
under about twice as many slots as rows, however unequal the groups are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tiles(NamedTuple):
    """`rows` is (tiles, slots). A slot that is left over repeats the first row of its tile."""

    groups: Array
    rows: Array
    slots: Array
    """Each row's place in the flattened tiles."""


def tile(groups: Array, count: int) -> Tiles:
    """Lay out rows that are in these of `count` groups. The shapes depend on the sizes alone."""
    n = len(groups)
    width = -(-n // count)
    tiles = (n + count * (width - 1)) // width
    order, sizes = jnp.argsort(groups), jnp.bincount(groups, length=count)
    empty = -sizes % width
    ordered = jnp.arange(n) + (jnp.cumsum(empty) - empty)[groups[order]]
    rows = jnp.full(tiles * width, -1).at[ordered].set(order).reshape(tiles, width)
    rows = jnp.where(rows >= 0, rows, jnp.maximum(rows[:, :1], 0))
    return Tiles(groups[rows[:, 0]], rows, jnp.zeros_like(ordered).at[order].set(ordered))
