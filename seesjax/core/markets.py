"""Rows of a frame that share one equilibrium, such as the products of a market.

The engine's row is then the market, and every array has shape (markets, widest market, ...).
The observations are still the frame's rows, so their weights and clusters take that layout too.
"""

from typing import Any

import numpy as np

MEMBERS = "_members"
"""In the data of a model with an `equilibrium_column`: each slot's row in the frame, or −1."""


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


def gather(values: Any, data: dict[str, Any]) -> Any:
    """The inverse of `lay_out`: an array over the frame's rows."""
    if MEMBERS not in data:
        return values
    table = np.asarray(data[MEMBERS])
    return np.asarray(values)[table >= 0][np.argsort(table[table >= 0])]
