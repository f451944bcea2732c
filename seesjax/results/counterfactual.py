"""Equilibrium predictions on new data or at new parameters, with standard errors."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seesjax.core.options import theta_vector
from seesjax.data.frame import Frame
from seesjax.errors import ConvergenceWarning
from seesjax.report.table import Table
from seesjax.results.context import FitContext
from seesjax.results.intervals import delta_notes, delta_std_errors, interval_table, require_level
from seesjax.results.record import Record
from seesjax.results.rows import Rows, evaluate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What the model predicts in equilibrium.

    `rows` has the columns (quantity, "estimate" or "std_error"), and is NaN in a row whose
    equilibrium was not `found`. `average` is over the rows, and `change` is that average less
    the baseline's. Both are NaN if any row is.
    """

    rows: Table
    found: pd.Series
    average: Table
    change: Table

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._shown()))

    def _repr_html_(self) -> str:
        return "\n".join(table._repr_html_() for table in self._shown())

    def _shown(self) -> list[Table]:
        if (self.change[["estimate", "std_error"]] == 0).all(axis=None):
            return [self.average]
        return [Table(self.average, title=self.average.title), self.change]


def predict(
    record: Record,
    fit: FitContext,
    data: Any,
    params: Mapping[str, float] | None,
    baseline: Any,
    level: float,
) -> Prediction:
    """Compare `data` under `params` with `baseline` under the estimates."""
    record.require_converged("A prediction")
    require_level(level)
    if params is not None and not hasattr(params, "items"):
        raise TypeError(f"`params` must map parameter names to values, not be {params!r}.")
    changed = {} if params is None else dict(params.items())
    theta = theta_vector(fit.model, dict(zip(record.names, record.theta, strict=True)) | changed)
    frame, after = _predict(record, fit, data, theta)
    base, before = _predict(record, fit, baseline, record.theta)
    after.jacobian[..., [name in changed for name in record.names]] = 0

    hint = " A state outside the model's domain has none." if record.kind == "continuous" else ""
    lost = [
        f"No equilibrium was found in {where.where(~rows.found)} of the {what}, so its values "
        f"and the averages over them are NaN.{hint}"
        for what, where, rows in [("prediction", frame, after), ("baseline", base, before)]
        if not rows.found.all()
    ]
    if lost:
        warnings.warn(" ".join(lost), ConvergenceWarning, stacklevel=3)
    notes = [f"WARNING: {text}" for text in lost] + delta_notes(record, level)
    if changed:
        given = ", ".join(f"{name} = {float(value):g}" for name, value in changed.items())
        notes.append(f"Taken as known: {given}.")

    def table(title: str, values: np.ndarray, jacobian: np.ndarray) -> Table:
        errors = delta_std_errors(record, jacobian)
        index = pd.Index(after.names, name="quantity")
        return interval_table(index, values, errors, level, title, notes)

    mean, slope = after.values.mean(axis=0), after.jacobian.mean(axis=0)
    cells = np.stack([after.values, delta_std_errors(record, after.jacobian)], axis=-1)
    columns = pd.MultiIndex.from_product([after.names, ["estimate", "std_error"]])
    return Prediction(
        rows=Table(cells.reshape(frame.n_rows, -1), frame.index, columns),
        found=pd.Series(after.found, frame.index, name="found"),
        average=table(f"Average over {frame.n_rows:,} rows", mean, slope),
        change=table(
            "Change in the average from the baseline",
            mean - before.values.mean(axis=0),
            slope - before.jacobian.mean(axis=0),
        ),
    )


def _predict(record: Record, fit: FitContext, data: Any, theta: np.ndarray) -> tuple[Frame, Rows]:
    frame = fit.frame if data is None else Frame(data)
    covariates = fit.model.encode_covariates(frame)
    if data is None:
        # The user may have changed the columns in place since the fit.
        covariates = {name: fit.data[name] for name in covariates}
    guess = _fitted_branch(record, fit.frame.index, frame.index)
    return frame, evaluate(fit, "predict", theta, covariates, frame.n_rows, guess)


def _fitted_branch(record: Record, fitted: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """The fitted p, as a start that stays with the equilibrium that the data chose.

    Markets are matched by their row labels, or failing that by position.
    """
    p = np.asarray(record.solution.fitted.p)
    if record.kind != "separable":
        return p
    if fitted.is_unique and (positions := fitted.get_indexer(wanted)).min() >= 0:
        return p[positions]
    return p if len(wanted) == len(p) else None
