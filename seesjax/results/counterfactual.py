"""Equilibrium predictions on new data or at new parameters, with standard errors."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seesjax.data.frame import Frame
from seesjax.errors import ConvergenceWarning, ModelError
from seesjax.io.table import Table
from seesjax.kinds.registry import kind_of
from seesjax.kinds.validation import check_indices
from seesjax.model.base import Model
from seesjax.model.simulated import predicts_statistics
from seesjax.results.clusters import weights_of
from seesjax.results.context import FitContext
from seesjax.results.derived import replaced, with_model
from seesjax.results.intervals import delta_notes, delta_std_errors, interval_table, require_level
from seesjax.results.record import Record
from seesjax.results.rows import Rows, evaluate, fitted_branch


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What the model predicts in equilibrium.

    `rows` has the columns (quantity, "estimate" or "std_error"), and is NaN in a row whose
    equilibrium was not `found`. `average` is over the rows, with any sampling weights, and
    `change` is that average less the baseline's. Both are NaN if any row that counts is.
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
    model: Model | None = None,
) -> Prediction:
    """Compare `data` under `params` with `baseline` under the estimates."""
    record.require_converged("A prediction")
    if fit.model._market_arrays is not None:
        raise ModelError(
            f"`predict` solves each row, and {record.model} solves whole markets. Use the model's "
            "own counterfactuals, or `derive`."
        )
    require_level(level)
    if isinstance(data, Model):
        raise TypeError("`predict` takes rows first. Give another model as `model=`.")
    rowless = record.from_targets and data is None
    if rowless and fit.model.covariates:
        raise ValueError(
            "This fit matched Targets, which have no rows. Give rows, or use `derive`."
        )
    data = {"row": [0]} if rowless else data
    baseline = data if record.from_targets and baseline is None else baseline
    scenario = replaced(record, fit.model, params)
    frame, after = _predict(record, with_model(fit, model), data, scenario.theta, model is None)
    base, before = _predict(record, fit, baseline, record.theta)
    if after.names != before.names:
        raise ModelError(
            f"The new model predicts {after.names}, and the fitted one {before.names}."
        )
    after = after._replace(jacobian=scenario.in_estimates(after.jacobian))
    weights, base_weights = weights_of(fit, frame), weights_of(fit, base)

    hint = kind_of(fit.model).where_unsolved
    lost = [
        f"No equilibrium was found in {where.where(~rows.found)} of the {what}, so its values "
        f"and the averages over them are NaN.{hint}"
        for what, where, rows in [("prediction", frame, after), ("baseline", base, before)]
        if not rows.found.all()
    ]
    if lost:
        warnings.warn(" ".join(lost), ConvergenceWarning, stacklevel=3)
    notes = [f"WARNING: {text}" for text in lost] + delta_notes(record, level)
    notes += scenario.notes
    if predicts_statistics(fit.model):
        notes.append("The errors leave out the noise of simulating. More `simulations` reduce it.")
    rows_alone = data is not None and not rowless and model is None and not scenario.changed.any()
    if rows_alone and not kind_of(fit.model).by_row:
        notes.append(
            "The equilibrium does not read the rows, so it is the fitted one. To move it, change "
            "`params`, or give a `model` with other fields."
        )
    if record.weights and (weights is None or base_weights is None):
        notes.append(f"New rows without the column {record.weights!r} count equally.")

    def table(title: str, values: np.ndarray, jacobian: np.ndarray) -> Table:
        errors = delta_std_errors(record, jacobian)
        index = pd.Index(after.names, name="quantity")
        return interval_table(index, values, errors, level, title, notes)

    mean, slope = after.average(weights)
    base_mean, base_slope = before.average(base_weights)
    kind = "Average" if weights is None else "Weighted average"
    count = frame.n_rows if weights is None else np.count_nonzero(weights)
    cells = np.stack([after.values, delta_std_errors(record, after.jacobian)], axis=-1)
    columns = pd.MultiIndex.from_product([after.names, ["estimate", "std_error"]])
    return Prediction(
        rows=Table(cells.reshape(frame.n_rows, -1), frame.index, columns),
        found=pd.Series(after.found, frame.index, name="found"),
        average=table("Prediction" if rowless else f"{kind} over {count:,} rows", mean, slope),
        change=table(
            "Change in the average from the baseline", mean - base_mean, slope - base_slope
        ),
    )


def _predict(
    record: Record, fit: FitContext, data: Any, theta: np.ndarray, as_fitted: bool = True
) -> tuple[Frame, Rows]:
    frame = fit.frame if data is None else Frame(data)
    covariates = fit.model.encode_covariates(frame)
    if data is None and as_fitted:
        # The user may have changed the columns in place since the fit.
        covariates = {name: fit.data[name] for name in covariates}
    check_indices(fit.model, covariates, frame, "predict")
    guess = fitted_branch(record, fit.model, fit.frame.index, frame.index)
    return frame, evaluate(fit, "predict", theta, covariates, frame.n_rows, guess)
