"""Published moments, which stand in for data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seesjax.errors import DataError


class Targets:
    """Moments to match by simulation, when their rows are not at hand.

    Args:
        values: The moments, in the order of the model's `draw_statistics`. A dict or a Series
            gives them names.
        cov: Their covariance matrix, or a vector of their standard errors.
        std_errors: Their standard errors, in place of `cov`. They are then taken as independent.
    """

    def __init__(self, values: Any, cov: Any = None, *, std_errors: Any = None) -> None:
        if (cov is None) == (std_errors is None):
            raise ValueError("Targets need either `cov` or `std_errors`.")
        values = pd.Series(values) if isinstance(values, Mapping) else values
        labels = values.index if isinstance(values, pd.Series) else None
        self.names = None if labels is None else tuple(map(str, labels))
        self.values = _numbers(values, "values")
        spread = _numbers(_aligned(std_errors if cov is None else cov, labels), "cov or std_errors")
        size = self.values.size
        if self.values.ndim != 1 or spread.shape not in ((size,), (size, size)):
            raise DataError(
                f"Targets need a vector of values, and a standard error or a row of `cov` for "
                f"each. These have the shapes {self.values.shape} and {spread.shape}."
            )
        if (spread.diagonal() if spread.ndim == 2 else spread).min() <= 0:
            raise DataError("Every target needs a positive variance or standard error.")
        self.cov = np.diag(spread**2) if spread.ndim == 1 else (spread + spread.T) / 2
        sizes = np.sqrt(np.outer(self.cov.diagonal(), self.cov.diagonal()))
        lopsided = spread.ndim == 2 and not np.allclose(spread / sizes, spread.T / sizes, atol=1e-6)
        if lopsided or np.linalg.eigvalsh(self.cov / sizes)[0] < -1e-8:
            raise DataError("The targets' `cov` must be symmetric and positive semidefinite.")

    def __repr__(self) -> str:
        return f"<Targets: {len(self.values)} moments>"


def _aligned(spread: Any, labels: pd.Index | None) -> Any:
    """What has labels is matched to the values by them."""
    spread = pd.Series(spread) if isinstance(spread, Mapping) else spread
    if labels is None or not isinstance(spread, pd.Series | pd.DataFrame):
        return spread
    if absent := [name for name in labels if any(name not in axis for axis in spread.axes)]:
        raise DataError(f"The target {absent[0]!r} has no standard error or covariance.")
    return spread.loc[labels] if isinstance(spread, pd.Series) else spread.loc[labels, labels]


def _numbers(given: Any, argument: str) -> np.ndarray:
    try:
        numbers = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not numbers.size or not np.isfinite(numbers).all():
        raise DataError(f"The targets' {argument} must all be finite numbers.")
    return numbers
