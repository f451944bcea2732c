"""How well each estimator did, and how precisely the study measured that."""

import dataclasses
import statistics

import numpy as np
import pandas as pd

from seesjax.io.layout import FloatFormat, Formats, Layout, plain_layout
from seesjax.io.table import Table
from seesjax.status import Status
from seesjax.studies.outline import Outline
from seesjax.studies.records import Records, select

_STATISTICS = ("mean", "bias", "sd", "rmse", "mean_se", "coverage")


def summarise(outline: Outline, records: Records, level: float) -> Table:
    """A row for each design, estimator and free parameter."""
    critical = statistics.NormalDist().inv_cdf((1 + level) / 2)
    failures = [Status(code) for code in np.unique(records["status"]) if code != Status.CONVERGED]
    rows = []
    for position, design in enumerate(outline.designs):
        drawn = select(records, records["design"] == position)
        for column, estimator in enumerate(outline.estimators):
            status = drawn["status"][:, column]
            good = status == Status.CONVERGED
            counts = {"converged": good.sum(), "failed": (~good).sum()}
            counts |= {each.name.lower(): (status == each).sum() for each in failures}
            for j, (parameter, true) in enumerate(
                zip(outline.parameters, design.theta, strict=True)
            ):
                if parameter in outline.fixed:
                    continue
                estimates, errors = (
                    drawn[name][good, column, j] for name in ("theta", "std_errors")
                )
                rows.append(
                    {"design": position, "n": design.n, "estimator": estimator}
                    | {"parameter": parameter, "true": true}
                    | _performance(estimates, errors, true, critical)
                    | counts
                    | {"escalated": np.count_nonzero(drawn["attempt"][:, column])}
                    | {"on_bound": np.isnan(errors).sum()}
                )
    return _table(pd.DataFrame(rows), outline, level)


def failure_report(outline: Outline, records: Records) -> str | None:
    """A line for each estimator and kind of failure, or None if every replication converged."""
    lines = []
    for column, estimator in enumerate(outline.estimators):
        status = records["status"][:, column]
        for code in np.unique(status[status != Status.CONVERGED]):
            rows = np.flatnonzero(status == code)
            first = f"replication {records['replication'][rows[0]]}"
            if len(outline.designs) > 1:
                first += f" of design {records['design'][rows[0]]}"
            lines.append(
                f"{estimator} failed in {len(rows):,} of {len(status):,}, first in {first}. "
                f"Status {Status(code)}"
            )
    if not lines:
        return None
    opening = "Some replications failed. The summary counts them apart; `sample` gives their data."
    return "\n  ".join([opening, *lines])


def _performance(
    estimates: np.ndarray, errors: np.ndarray, true: float, critical: float
) -> dict[str, float]:
    """Each statistic and its Monte Carlo standard error, which assumes no normality."""
    mean, mean_mcse = _average(estimates)
    count = len(estimates)
    scale = count / (count - 1) if count > 1 else np.nan
    known = ~np.isnan(errors)
    pairs = (
        (mean, mean_mcse),
        (mean - true, mean_mcse),
        _root(*_average(scale * (estimates - mean) ** 2)),
        _root(*_average((estimates - true) ** 2)),
        _average(errors[known]),
        _average(np.abs(estimates - true)[known] <= critical * errors[known]),
    )
    return {
        name + suffix: value
        for name, pair in zip(_STATISTICS, pairs, strict=True)
        for suffix, value in zip(("", "_mcse"), pair, strict=True)
    }


def _average(values: np.ndarray) -> tuple[float, float]:
    mean = values.mean() if len(values) else np.nan
    return mean, values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _root(square: float, mcse: float) -> tuple[float, float]:
    """The square root, with its standard error by the delta method."""
    root = np.sqrt(square)
    return root, mcse / (2 * root) if root > 0 else mcse


def _table(frame: pd.DataFrame, outline: Outline, level: float) -> Table:
    title = f"Monte Carlo study of {outline.model}"
    notes = [
        "Monte Carlo standard errors are in parentheses. Statistics are over the converged "
        f"replications. Coverage is that of {100 * level:g}% intervals."
    ]
    if frame.empty:
        return Table(title=title, notes=["Every parameter is fixed."])
    frame = frame.set_index(["design", "n", "estimator", "parameter"])
    if len(outline.designs) == 1:
        frame = frame.droplevel(["design", "n"])
        title += f", n = {outline.designs[0].n:,}"
    if frame["escalated"].any():
        notes.append("An escalated replication has its answer from a later attempt than the first.")
    else:
        frame = frame.drop(columns="escalated")
    if frame["on_bound"].any():
        notes.append(
            "An estimate on a bound has no standard error, so mean_se and coverage omit it."
        )
    else:
        frame = frame.drop(columns="on_bound")
    formats = {"coverage": ".3f", "coverage_mcse": ".3f"}
    return Table(frame, title=title, notes=notes, formats=formats, arrange=_errors_beneath)


def _errors_beneath(frame: pd.DataFrame, formats: Formats, float_format: FloatFormat) -> Layout:
    """Print each Monte Carlo standard error under its statistic, as journals do."""
    paired = {name: f"{name}_mcse" for name in _STATISTICS if {name, f"{name}_mcse"} <= set(frame)}
    if not paired:
        return plain_layout(frame, formats, float_format)
    shown = frame.drop(columns=list(paired.values()))
    layout = plain_layout(shown, formats, float_format)
    errors = plain_layout(frame[list(paired.values())], formats, float_format).without_stubs()
    body = []
    for row, cells in zip(layout.body, errors.body, strict=True):
        beneath = {name: f"({cell})" for name, cell in zip(paired, cells, strict=True)}
        body += [row, [""] * layout.stubs + [beneath.get(name, "") for name in shown.columns]]
    rules = frozenset(2 * row for row in layout.rules)
    return dataclasses.replace(layout, body=body, rules=rules)
