"""Samples of whole units, in arrays whose shapes do not depend on the draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT

Census = tuple[tuple[int, int], ...]
"""Each size of unit in a pool, in rows and ascending, with how many units have it."""


def by_size(codes: np.ndarray) -> tuple[np.ndarray, Census]:
    """The order that keeps each unit's rows together, the smallest unit first, and its census."""
    sizes = np.bincount(codes)
    census = zip(*(each.tolist() for each in np.unique(sizes, return_counts=True)), strict=True)
    return np.lexsort((codes, sizes[codes])), tuple(census)


def resample(key: Array, census: Census, n: int) -> tuple[Array, Array]:
    """The pool's rows for `n` units, and the position of the first row of each row's unit.

    Each size keeps its share of the units, and the units of a size are drawn with replacement.
    """
    sizes, counts = np.array(census).T
    starts = np.cumsum(sizes * counts) - sizes * counts
    group = np.searchsorted(np.cumsum(counts), (np.arange(n) + 0.5) * counts.sum() / n, "right")
    chosen = starts[group] + sizes[group] * jax.random.randint(key, (n,), 0, counts[group])
    first = np.cumsum(sizes[group]) - sizes[group]
    unit = jnp.repeat(jnp.arange(n), sizes[group], total_repeat_length=sizes[group].sum())
    heads = jnp.asarray(first)[unit]
    return chosen[unit] + jnp.arange(len(unit)) - heads, heads


def mark(model: Model, data: Data, heads: Array | None = None) -> Data:
    """`data` with its units as `fit` would find them. `heads` gives each row's unit, if known."""
    column, market = model.unit_column, model.market_column
    if market is not None and market in data:
        # Each copy of a market is a market of its own.
        labels = data[market]
        data = data | {market: jnp.zeros_like(labels) + jnp.arange(len(labels))[:, None]}
    if column is None:
        return data
    if heads is not None:
        renumbered = {column: numbers(heads).astype(data[column].dtype)} if column in data else {}
        return data | renumbered | {UNIT: heads}
    if column not in data or UNIT in data:
        return data
    labels = data[column]
    _, first, unit = jnp.unique(labels, return_index=True, return_inverse=True, size=len(labels))
    return data | {UNIT: first[unit]}


def numbers(heads: Array | np.ndarray) -> Array | np.ndarray:
    """Each row's unit, numbered from 0 in order of appearance."""
    arrays = np if isinstance(heads, np.ndarray) else jnp
    return arrays.cumsum(heads == arrays.arange(len(heads)))[heads] - 1
