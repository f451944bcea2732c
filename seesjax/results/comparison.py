"""Results side by side."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seesjax.io.layout import FloatFormat, Formats, Heading, Layout, plain_layout
from seesjax.io.table import Table
from seesjax.results.result import Result
from seesjax.status import Status

_LEVELS = ["parameter", "statistic"]
_FOOTER = {
    "loglik": "Log-likelihood",
    "objective": "GMM objective",
    "nobs": "Observations",
    "status": "Status",
}
_OUTCOMES = {status.value: f"FAILED: {status.name.lower()}" for status in Status} | {
    Status.CONVERGED.value: "converged"
}


def compare(results: Mapping[Any, Result] | Sequence[Result]) -> Table:
    """A column for each result, under its key, or numbered if given a list.

    The rows are (parameter, "estimate") and (parameter, "std_error"), then ("", "loglik"),
    ("", "nobs") and ("", "status"), whose code is 0 for a converged fit. A failed fit has no
    standard errors. A model with moments has ("", "objective") in place of its log-likelihood.
    """
    if isinstance(results, list | tuple):
        results = {f"({i})": result for i, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not all(isinstance(x, Result) for x in results.values()):
        raise TypeError('`compare` takes results by label, as in {"SEES": result, "MLE": exact}.')
    if not results:
        raise ValueError("`compare` needs at least one result.")
    names = dict.fromkeys(name for result in results.values() for name in result.params.index)
    rows = [(name, statistic) for name in names for statistic in ("estimate", "std_error")]
    criteria = dict.fromkeys(map(_criterion, results.values()))
    rows += [("", statistic) for statistic in (*criteria, "nobs", "status")]
    columns = {label: _column(result, list(names), criteria) for label, result in results.items()}
    notes = [note for label, result in results.items() for note in _notes(label, result)]
    index = pd.MultiIndex.from_tuples(rows, names=_LEVELS)
    return Table(columns, index, notes=notes, arrange=_as_in_a_paper)


def _criterion(result: Result) -> str:
    return "loglik" if result.objective is None else "objective"


def _column(result: Result, names: list[str], criteria: Iterable[str]) -> np.ndarray:
    errors = result.std_errors * (1.0 if result.converged else np.nan)
    pairs = np.column_stack([result.params.reindex(names), errors.reindex(names)])
    levels = [getattr(result, each) if each == _criterion(result) else np.nan for each in criteria]
    return np.append(pairs, [*levels, result.nobs, int(result.status)])


def _notes(label: Any, result: Result) -> list[str]:
    if not result.converged:
        return [f"† {label} did not converge, so its values are not estimates."]
    notes = [f"{label}: {name} is on a bound." for name in result.on_bound]
    if result.cov_type != "hessian":
        notes.append(f"{label}: {result.cov_type} standard errors.")
    return notes


def _as_in_a_paper(frame: pd.DataFrame, formats: Formats, float_format: FloatFormat) -> Layout:
    """Standard errors in parentheses under their estimates, and the fit's figures below."""
    plain = plain_layout(frame, formats, float_format)
    if list(frame.index.names) != _LEVELS or any(kind != np.float64 for kind in frame.dtypes):
        return plain
    rows = list(zip(frame.index, frame.to_numpy(), strict=True))
    codes = next((values for (_, statistic), values in rows if statistic == "status"), None)
    failed = np.zeros(frame.shape[1], dtype=bool) if codes is None else codes > 0
    shown = [each if callable(each) else float_format for each in map(formats.get, frame.columns)]
    body: list[list[str]] = []
    rules, above = set(), None
    for (name, statistic), values in rows:
        if statistic in _FOOTER and above != "":
            rules.add(len(body))
        stub = _FOOTER.get(statistic, "" if name == above else str(name))
        cells = zip(values, failed, shown, strict=True)
        body.append([stub, *(_cell(statistic, *cell) for cell in cells)])
        above = name
    return dataclasses.replace(
        plain,
        header=[[Heading(""), *row[2:]] for row in plain.header],
        body=body,
        numeric=plain.numeric[1:],
        stubs=1,
        rules=frozenset(rules - {0}),
        notes=("Standard errors in parentheses.",),
    )


def _cell(statistic: str, value: float, failed: bool, float_format: FloatFormat) -> str:
    if np.isnan(value):
        return ""
    if statistic == "std_error":
        return f"({float_format(value)})" if value else "(fixed)"
    if statistic == "nobs":
        return f"{value:.0f}"
    if statistic == "status":
        return _OUTCOMES.get(int(value), float_format(value))
    return float_format(value) + ("†" if failed else "")
