"""Normal intervals, and the covariance of a function of θ."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seesjax.errors import require_between
from seesjax.io.table import Table
from seesjax.results.record import Record


def require_level(level: float) -> None:
    """Refuse a significance level, such as 0.05, in place of a confidence level."""
    require_between(level, 0.5, 1, "`level`, as in 0.95 for 95% intervals,", closed_below=True)


def normal_interval(estimate: np.ndarray, std_error: np.ndarray, level: float) -> dict[str, Any]:
    """The columns `lower` and `upper`."""
    require_level(level)
    margin = statistics.NormalDist().inv_cdf((1 + level) / 2) * std_error
    return {"lower": estimate - margin, "upper": estimate + margin}


def interval_table(
    index: pd.Index,
    estimate: np.ndarray,
    std_error: np.ndarray,
    level: float,
    title: str = "",
    notes: Sequence[str] = (),
) -> Table:
    """Estimates with their standard errors and intervals."""
    columns = {"estimate": estimate, "std_error": std_error}
    columns |= normal_interval(estimate, std_error, level)
    return Table(columns, index, title=title, notes=notes)


def delta_std_errors(record: Record, jacobian: np.ndarray) -> np.ndarray:
    """Standard errors of functions whose gradients lie on the last axis.

    A function of a parameter that has no variance, as on a bound, has none either.
    """
    jacobian = _of_free(record, jacobian)
    variance = np.sum(np.multiply(*_halves(record, jacobian)), axis=-1)
    undefined = (jacobian[..., np.isnan(record.std_errors)] != 0).any(axis=-1)
    return np.where(undefined, np.nan, np.sqrt(np.maximum(variance, 0)))


def delta_cov(record: Record, jacobian: np.ndarray) -> np.ndarray:
    """J V J', for functions whose standard errors are all defined."""
    left, right = _halves(record, _of_free(record, jacobian))
    return left @ right.T


def delta_notes(record: Record, level: float) -> list[str]:
    """What to print under delta-method intervals."""
    notes = [f"Delta-method standard errors ({record.cov_type}) and {100 * level:g}% intervals."]
    if record.on_bound:
        notes.append(
            f"What depends on {', '.join(record.on_bound)} (on a bound) has no standard error. "
            "To treat it as known, refit with `fixed`."
        )
    return notes


def _of_free(record: Record, jacobian: np.ndarray) -> np.ndarray:
    # A fixed parameter adds nothing, even where the derivative in it is infinite.
    return np.where([name in record.fixed for name in record.names], 0.0, jacobian)


def _halves(record: Record, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B such that A B' is J V J'. A root of V loses only half as many digits as V."""
    if (root := record.solution.cov_root) is not None:
        return (np.asarray(jacobian @ root),) * 2
    return jacobian @ np.where(np.isnan(record.cov), 0.0, record.cov), jacobian
