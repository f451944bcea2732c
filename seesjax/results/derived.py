"""Any function of the fitted model and its equilibrium, as a table with standard errors."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seesjax.data.formulas import bind_once
from seesjax.data.frame import Frame
from seesjax.data.survey import source_rows
from seesjax.errors import ConvergenceWarning, ModelError
from seesjax.io.table import Table
from seesjax.kinds import registry
from seesjax.kinds.validation import check_definition
from seesjax.model.base import Data, Model
from seesjax.model.markets import MEMBERS, lay_out
from seesjax.model.options import given_values
from seesjax.model.parameters import Theta, spread
from seesjax.model.weights import WEIGHT, with_units
from seesjax.results.clusters import weights_of
from seesjax.results.context import FitContext
from seesjax.results.functions import (
    as_arrays,
    differentiating,
    flatten,
    is_finite,
    linearise_at_estimates,
    name_of,
)
from seesjax.results.intervals import delta_notes, delta_std_errors, interval_table, require_level
from seesjax.results.record import Record
from seesjax.results.rows import fitted_branch, linearise


def calibrated(fit: FitContext) -> Model:
    """The fit's model with what it calibrates filled in, as NumPy arrays."""
    return registry.calibrated(fit.model, fit.data, fit.sampling.weights)


def derive(
    record: Record,
    fit: FitContext,
    function: Callable[..., Any],
    data: Any,
    params: Mapping[str, Any] | None,
    args: tuple[Any, ...],
    index: Any,
    level: float,
) -> Table:
    """The delta method for `function(model, theta, p, data, *args)`."""
    record.require_converged("A derived quantity")
    require_level(level)
    scenario = replaced(record, fit.model, params)
    frame = fit.frame if data is None else Frame(data)
    arrays = fit.data if data is None else encode(fit.model, frame)
    arrays = arrays | {WEIGHT: _laid_out_weights(fit, frame, arrays)}
    guess = fitted_branch(record, fit.model, fit.frame.index, frame.index)
    with differentiating(function):
        named, slopes, found = linearise(
            fit, _call, scenario.theta, arrays, guess, function, tuple(args)
        )
    labels, values, jacobian = flatten(named, slopes)
    rows = _labelled(named, labels, index)
    jacobian = scenario.in_estimates(jacobian)

    notes = delta_notes(record, level) + scenario.notes
    doubt = ""
    if not found.all():
        places = f" in {np.sum(~found):,} of {found.size:,} markets" if found.ndim else ""
        doubt = f"No equilibrium was found{places}, so what depends on it is NaN."
    elif not (finite := is_finite(record, values, jacobian)).all():
        doubt = (
            f"The function `{name_of(function)}` or its derivative is not finite in "
            f"{np.sum(~finite):,} of {len(finite):,} values, first in {rows[np.argmin(finite)]!r}."
        )
    if doubt:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
        notes.insert(0, f"WARNING: {doubt}")
    errors = np.where(np.isfinite(values), delta_std_errors(record, jacobian), np.nan)
    return interval_table(rows, values, errors, level, notes=notes)


def steady_state(
    record: Record, fit: FitContext, params: Mapping[str, Any] | None, level: float
) -> Table:
    """The model's `long_run` at the estimates and, with `params`, there too and the change."""
    record.require_converged("A steady state")
    require_level(level)
    scenario = replaced(record, fit.model, params)
    arrays = fit.data | {WEIGHT: _laid_out_weights(fit, fit.frame, fit.data)}
    guess = fitted_branch(record, fit.model, fit.frame.index, fit.frame.index)

    def at(theta: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
        named, slopes, found = linearise(fit, _call, theta, arrays, guess, _long_run, ())
        if not found.all():
            values = dict(zip(record.names, theta.round(6).tolist(), strict=True))
            raise ModelError(f"No equilibrium was found near the fitted one, at {values}.")
        return flatten(named, slopes)

    labels, values, jacobian = at(record.theta)
    index = pd.Index(labels, name="quantity")
    if scenario.changed.any():
        _, later, slopes = at(scenario.theta)
        slopes = scenario.in_estimates(slopes)
        values = np.concatenate([values, later, later - values])
        jacobian = np.concatenate([jacobian, slopes, slopes - jacobian])
        cases = pd.Index(["fitted", "counterfactual", "change"], name="case")
        index = pd.MultiIndex.from_product([cases, index])
    notes = delta_notes(record, level) + scenario.notes
    errors = delta_std_errors(record, jacobian)
    return interval_table(index, values, errors, level, "Steady state", notes)


def _long_run(model: Any, theta: Theta, p: Any, data: Data) -> Any:
    if not hasattr(model, "long_run"):
        raise ModelError(f"{type(model).__name__} has no states that move, so no steady state.")
    return model.long_run(p, theta, data, data[WEIGHT])


class Scenario(NamedTuple):
    """θ in a counterfactual, which of its elements `params` replaced, and its derivatives in θ̂."""

    theta: np.ndarray
    changed: np.ndarray
    slopes: np.ndarray
    notes: list[str]

    def in_estimates(self, jacobian: np.ndarray) -> np.ndarray:
        """Derivatives in this θ, as derivatives in the estimates."""
        moving = self.changed & self.slopes.any(axis=1)
        return np.where(self.changed, 0.0, jacobian) + jacobian[..., moving] @ self.slopes[moving]


def replaced(record: Record, model: Model, params: Any) -> Scenario:
    """The estimates with `params` in their place: numbers, or functions of the estimates."""
    for field in dataclasses.fields(model):
        named = any(name.partition(":")[0] == field.name for name in record.names)
        if hasattr(params, "keys") and field.name in params and not named:
            raise ModelError(
                f"{field.name!r} is a field of {record.model}, and not a parameter. To change it, "
                "give `predict` another `model`."
            )
    rules = {
        name: x for name, x in (params.items() if hasattr(params, "items") else ()) if callable(x)
    }
    slopes = np.zeros((len(record.names),) * 2)
    if params is not None and rules:
        params = dict(params)
        for name, rule in rules.items():
            places = [record.names.index(x) for x in spread({name: 0}, record.names, "params")]
            _, values, jacobian = linearise_at_estimates(record, rule)
            params[name] = values if len(values) > 1 else values[0]
            spread({name: params[name]}, record.names, "params")
            slopes[places] = jacobian
    theta = given_values(model, params)
    changed = ~np.isnan(theta)
    notes = [
        f"{how}: {', '.join(f'{record.names[j]} = {theta[j]:g}' for j in np.flatnonzero(marks))}."
        for how, marks in (
            ("Taken as known", changed & ~slopes.any(axis=1)),
            ("Computed from the estimates", slopes.any(axis=1)),
        )
        if marks.any()
    ]
    return Scenario(np.where(changed, theta, record.theta), changed, slopes, notes)


def with_model(fit: FitContext, model: Model | None) -> FitContext:
    """The fit, with another model that has the same parameters."""
    if model is None:
        return fit
    check_definition(model)
    model = bind_once(model, fit.frame)
    if model.names != fit.model.names:
        raise ModelError(
            f"`model` must have the fitted parameters, {', '.join(fit.model.names)}, but has "
            f"{', '.join(model.names)}."
        )
    return dataclasses.replace(fit, model=model)


def encode(model: Model, frame: Frame) -> Data:
    """New rows as arrays, with their outcomes and units if the frame has those columns."""
    arrays = model.encode_covariates(frame)
    if all(name in frame for name in model.outcomes):
        arrays = arrays | model.encode_outcomes(frame)
    return with_units(model, frame, arrays) if model.unit_column in frame else arrays


def _laid_out_weights(fit: FitContext, frame: Frame, data: Data) -> np.ndarray:
    weights = weights_of(fit, frame)
    weights = np.ones(frame.n_rows) if weights is None else weights / weights.mean()
    if MEMBERS in data:
        return np.where(data[MEMBERS] < 0, 0.0, lay_out(weights, data))
    return weights[source_rows(frame, fit.design.unit, data)]


def _call(
    model: Model, theta: Theta, p: Any, data: Data, function: Callable[..., Any], args: Any
) -> Any:
    return as_arrays(function(model, theta, p, data, *args), function)


def _labelled(named: Mapping[Any, np.ndarray], labels: list[str], index: Any) -> pd.Index:
    if index is None:
        return pd.Index(labels, name="quantity")
    index = index if isinstance(index, pd.Index) else pd.Index(index)
    for key, part in named.items():
        if part.size != len(index):
            what = "the function's value" if key is None else repr(key)
            raise ValueError(f"`index` has {len(index):,} labels, but {what} has {part.size:,}.")
    if None in named:
        return index
    return pd.concat(dict.fromkeys(named, pd.Series(0, index)), names=["quantity"]).index
