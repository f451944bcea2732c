"""The values that a column may take, and their positions."""

from typing import Any

import numpy as np
import pandas as pd

from seesjax import DataError
from seesjax.extend import Frame, is_number

Grid = tuple[Any, ...]

# Wide enough for values held in 32 bits.
_ROUNDING = 1e-6


def as_grid(values: Any, what: str) -> Grid:
    """Checked values: distinct, and either all finite numbers or all text."""
    grid = tuple(pd.Index(values).tolist()) if np.ndim(values) == 1 else ()
    numbers = all(is_number(each) and np.isfinite(each) for each in grid)
    if not grid or not (numbers or all(isinstance(each, str) for each in grid)):
        raise ValueError(f"{what} must be a list of numbers or of strings, not {values!r}.")
    if len(set(grid)) < len(grid):
        raise ValueError(f"{what} lists {pd.Series(grid).mode()[0]} more than once.")
    return grid


def is_text(grid: Grid) -> bool:
    return isinstance(grid[0], str)


def locate(frame: Frame, name: str, grid: Grid) -> np.ndarray:
    """The position in `grid` of each row's value. A value off the grid is refused."""
    advice = ""
    if is_text(grid):
        values = np.asarray(frame.categorical(name), dtype=object)
        positions = pd.Index(grid, dtype=object).get_indexer(pd.Index(values, dtype=object))
        off = positions < 0
    else:
        values, points = frame.numeric(name), np.array(grid, dtype=float)
        order = np.argsort(points)
        gaps = np.diff(points[order])
        positions = order[np.searchsorted(points[order][:-1] + gaps / 2, values)]
        slack = min(_ROUNDING * np.abs(points).max(), gaps.min(initial=np.inf) / 100)
        off = np.abs(values - points[positions]) > slack
        advice = f" The nearest is {points[positions[off.argmax()]]:.15g}."
    if off.any():
        listed = [f"{each:.15g}" if is_number(each) else repr(each) for each in grid]
        shown = listed if len(grid) < 8 else [*listed[:3], "...", listed[-1]]
        raise DataError(
            f"Column {name!r} has {values[off][:1].tolist()[0]!r} in {frame.where(off)}, which is "
            f"not one of its values in the model: {', '.join(shown)}.{advice}"
        )
    return positions.astype(np.int64)
