"""Rows of a frame that share one equilibrium, such as the products of a market.

The engine's row is then the market, and every array has shape (markets, widest market, ...).
The observations are still the frame's rows, so their weights and clusters run over the slots.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from seesjax.data.frame import Frame

MEMBERS = "_members"
"""In the data of a model with a `market_column`: each slot's row in the frame, or −1."""

PRESENT = "present"
"""Beside `MEMBERS`, for the model to read: 1 in a slot that holds a row, and 0 in an empty one."""

BATCHES = "_batches"
"""Where markets are very unequal, the engine's data hold them here, in batches by size."""

SOURCE = "source_market"
"""In a simulated frame: the market of `covariates` that each market is a copy of."""


def by_market(column: str | None, frame: "Frame", arrays: dict[str, Any]) -> dict[str, Any]:
    """Arrays over the frame's rows, with a row for each value of `column` if there is one."""
    if column is None:
        return arrays
    layout = {MEMBERS: members(frame.labels(column))}
    laid_out = {name: lay_out(values, layout) for name, values in arrays.items()}
    return laid_out | layout | {PRESENT: (layout[MEMBERS] >= 0).astype(float)}


def members(labels: np.ndarray) -> np.ndarray:
    """The positions of each market's rows, in order. `labels` numbers the markets from 0."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    table = np.full((len(sizes), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = order
    return table


def lay_out(values: Any, data: dict[str, Any]) -> Any:
    """An array over the frame's rows, in the layout of `data`.

    An empty slot repeats its market's first row, so that a model stays finite there.
    """
    if values is None or MEMBERS not in data:
        return values
    table = np.asarray(data[MEMBERS])
    return np.asarray(values)[np.where(table < 0, table[:, :1], table)]


def slots(data: dict[str, Any]) -> np.ndarray:
    """For each row of the frame, its place among the flattened slots."""
    table = np.asarray(data[MEMBERS]).ravel()
    (filled,) = np.nonzero(table >= 0)
    return filled[np.argsort(table[filled])]


def flat(values: Any, data: dict[str, Any]) -> Any:
    """An array of `data` as a matrix, with a row for each observation or empty slot."""
    return values.reshape(data[MEMBERS].size if MEMBERS in data else len(values), -1)


def over_markets(function: Callable[[Any], Any], data: dict[str, Any]) -> Any:
    """`function(row)` in every market, as one array over the slots."""
    parts = [jax.vmap(function)(batch) for batch in data.get(BATCHES, [data])]
    return jnp.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])
