"""How the estimate was reached: the path of ω or of iterations, and the optima of a multistart."""

from typing import Any

import numpy as np
import pandas as pd

from seesjax.io.table import Table
from seesjax.results.record import Record
from seesjax.status import Status

# Starts that end within this many standard errors in every parameter found the same optimum.
_SAME_OPTIMUM = 0.1


def path_frame(record: Record) -> pd.DataFrame | None:
    """A row for each ω, or each iteration."""
    path = record.solution.path
    if path is None:
        return None
    used = np.asarray(path.used)
    known = {name: getattr(path, name) for name in ("omega", "loglik", "penalty", "steps")}
    if path.joint is not None and np.any(path.joint):
        known["joint"] = path.joint
    columns = {name: np.asarray(x)[used] for name, x in known.items() if x is not None}
    columns |= _by_parameter(record, np.asarray(path.theta)[used], columns)
    if path.std_errors is not None:
        errors = zip(record.names, np.asarray(path.std_errors)[used].T, strict=True)
        columns |= {f"std_error:{name}": values for name, values in errors}
    rows = pd.RangeIndex(1, used.sum() + 1, name="iteration" if path.omega is None else "rung")
    return pd.DataFrame(columns, rows)


def optima_table(record: Record) -> Table | None:
    """The distinct optima that converged starts reached, the highest first."""
    starts = record.solution.starts
    if starts is None:
        return None
    theta, loglik = np.asarray(starts.theta), np.asarray(starts.loglik)
    good = np.flatnonzero(np.asarray(starts.status) == Status.CONVERGED)
    tolerance = np.fmax(_SAME_OPTIMUM * record.std_errors, 1e-6 * np.abs(record.theta))
    counts: dict[int, int] = {}
    for start in good[np.argsort(-loglik[good], kind="stable")]:
        same = (i for i in counts if (np.abs(theta[i] - theta[start]) <= tolerance).all())
        first = next(same, start)
        counts[first] = counts.get(first, 0) + 1
    columns = {"loglik": loglik[list(counts)], "count": np.array(list(counts.values()), dtype=int)}
    return Table(
        columns | _by_parameter(record, theta[list(counts)], columns),
        pd.RangeIndex(1, len(counts) + 1, name="optimum"),
        notes=[f"{len(good)} of {len(theta)} starts converged."],
    )


def _by_parameter(record: Record, theta: np.ndarray, taken: dict[str, Any]) -> dict[str, Any]:
    """A column for each parameter. One that is called "omega", say, must not hide the other."""
    names = [f"estimate:{name}" if name in taken else name for name in record.names]
    return dict(zip(names, theta.T, strict=True))
