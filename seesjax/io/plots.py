"""Figures from plain arrays and frames. Each function returns a matplotlib `Figure`."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seesjax.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES = (3.8, 2.9)
_MOST_COLUMNS = 3
_MOST_MAPS = 4
_MOST_IN_LEGEND = 10
_MOST_TICKS = 4
_RESIDUAL = "equilibrium residual"


def plot_path(
    names: Sequence[str],
    theta: np.ndarray,
    omega: np.ndarray | None,
    interval: Mapping[str, np.ndarray] | None,
    title: str,
) -> "Figure":
    """A panel for each column of `theta`, against ω on a log scale, or else the iteration."""
    figure, panels = _panels(len(names), _MOST_COLUMNS, title)
    x = np.arange(1, len(theta) + 1) if omega is None else omega
    for j, (name, axes) in enumerate(zip(names, panels, strict=True)):
        axes.plot(x, theta[:, j], "o-", markersize=4)
        if interval is not None:
            axes.vlines(x, interval["lower"][:, j], interval["upper"][:, j])
        if omega is None:
            axes.xaxis.get_major_locator().set_params(integer=True)
        else:
            _mark_rungs(axes, omega)
        axes.margins(x=0.12)
        axes.set(title=_plain(name), xlabel="iteration" if omega is None else "ω (log scale)")
    return figure


def plot_fitted(
    p: np.ndarray, residual: np.ndarray, inputs: np.ndarray | None, by_state: bool, title: str
) -> "Figure":
    """The fitted p on the left, and its equilibrium residual on the right.

    `inputs` has shape (rows, D), or (rows, J, D) where the J elements of p share one function.
    """
    if inputs is not None and inputs.ndim == 3:
        p, residual, inputs = p.ravel(), residual.ravel(), inputs.reshape(p.size, -1)
    p, residual = p.reshape(len(p), -1), residual.reshape(len(p), -1)
    if inputs is not None and inputs.shape[1] == 2 and p.shape[1] <= _MOST_MAPS:
        return _maps(p, residual, inputs, title)
    figure, (left, right) = _panels(2, 2, title)
    labels = _element_labels(p)
    if inputs is not None and inputs.shape[1] == 1:
        _against(inputs[:, 0], "state" if by_state else "sieve input", p, residual, left, right)
    elif by_state:
        _against(np.arange(len(p)), "state", p, residual, left, right)
    else:
        for values, residuals, label in zip(p.T, residual.T, labels, strict=True):
            left.hist(values[np.isfinite(values)], bins=40, histtype="step", label=label)
            right.plot(values, residuals, ".", markersize=3)
        left.set(xlabel="fitted p", ylabel="rows")
        right.set(xlabel="fitted p", ylabel=_RESIDUAL)
    right.axhline(0, color="black", linewidth=0.6)
    right.ticklabel_format(axis="y", scilimits=(-2, 3))
    if 1 < len(labels) <= _MOST_IN_LEGEND:
        left.legend(frameon=False)
    return figure


def plot_moments(rows: pd.DataFrame, interval: Mapping[str, np.ndarray], title: str) -> "Figure":
    """The columns `observed` and `fitted`, and their `difference` in units of `std_error`."""
    figure, (left, right) = _panels(2, 2, title)
    x = np.arange(len(rows))
    left.vlines(x, interval["lower"], interval["upper"], color="C0")
    left.plot(x, rows["observed"], "o", markersize=4, label="observed")
    left.plot(x, rows["fitted"], "x", label="fitted")
    left.legend(frameon=False)
    right.bar(x, rows["difference"] / rows["std_error"])
    right.axhline(0, color="black", linewidth=0.6)
    right.set(ylabel="difference in standard errors")
    marked = x[:: math.ceil(len(x) / _MOST_IN_LEGEND)]
    for axes in left, right:
        axes.set_xticks(marked, map(_plain, rows.index[marked]), rotation=45, ha="right")
    return figure


def plot_distributions(estimates: pd.DataFrame, truth: Mapping[str, float]) -> "Figure":
    """Histograms of a study's converged estimates: a panel for each parameter and sample size.

    `estimates` has the columns `n`, `estimator`, `parameter`, `estimate` and `converged`.
    """
    names, sizes = estimates["parameter"].unique(), estimates["n"].unique()
    estimators = estimates["estimator"].unique()
    columns = len(sizes) if len(sizes) > 1 else _MOST_COLUMNS
    figure, panels = _panels(len(names) * len(sizes), columns, "Sampling distributions")
    usable = estimates["converged"].astype(bool) & np.isfinite(estimates["estimate"])
    for i, name in enumerate(names):
        rows = estimates[usable & (estimates["parameter"] == name)]
        edges = _bin_edges(rows, truth[name])
        for axes, n in zip(panels[i * len(sizes) :], sizes, strict=False):
            sample = rows[rows["n"] == n]
            for k, estimator in enumerate(estimators):
                values = sample.loc[sample["estimator"] == estimator, "estimate"].to_numpy()
                density = np.histogram(values, edges)[0] / np.diff(edges) / max(len(values), 1)
                # Efficient estimators nearly coincide, so each also has its own dashes.
                axes.stairs(
                    density, edges, color=f"C{k}", linestyle=["-", "--", ":"][k % 3], lw=1.4
                )
            axes.axvline(truth[name], color="black", linewidth=1)
            outside = (~sample["estimate"].between(edges[0], edges[-1])).sum()
            label = f"estimate ({outside} beyond the axis)" if outside else "estimate"
            axes.set(title=f"{_plain(name)}, n = {n:,}", xlabel=label, ylabel="density")
    failures = (~usable)[estimates["parameter"] == names[0]].groupby(estimates["estimator"]).sum()
    labels = [
        _plain(estimator) + (f" ({failures[estimator]} failed)" if failures[estimator] else "")
        for estimator in estimators
    ]
    figure.legend(
        [*panels[0].patches, *panels[0].lines],
        [*labels, "truth"],
        loc="outside lower center",
        ncols=1 + 2 * min(columns, len(panels)),
        frameon=False,
    )
    return figure


def _mark_rungs(axes: Any, omega: np.ndarray) -> None:
    """Label the values of ω tried. A log scale's own labels collide on a short path."""
    axes.set_xscale("log")
    marked = omega[::-1][:: math.ceil(len(omega) / _MOST_TICKS)]
    axes.set_xticks(marked, [f"{x:,.0f}" if 100 <= x < 1e6 else f"{x:.3g}" for x in marked])
    axes.minorticks_off()


def _bin_edges(rows: pd.DataFrame, truth: float) -> np.ndarray:
    """Bins that hold the truth and every estimator's bulk, unstretched by a few wild draws."""
    low = high = truth
    most = 0
    for _, values in rows.groupby(["n", "estimator"], observed=True)["estimate"]:
        first, third = values.quantile([0.25, 0.75])
        low = min(low, max(values.min(), first - 3 * (third - first)))
        high = max(high, min(values.max(), third + 3 * (third - first)))
        most = max(most, len(values))
    return np.histogram_bin_edges([low, high], int(np.clip(1.5 * math.sqrt(most), 10, 60)))


def _against(
    x: np.ndarray, label: str, p: np.ndarray, residual: np.ndarray, left: Any, right: Any
) -> None:
    for values, residuals, element in zip(p.T, residual.T, _element_labels(p), strict=True):
        left.plot(x, values, ".", markersize=4, label=element)
        right.plot(x, residuals, ".", markersize=4)
    left.set(xlabel=label, ylabel="fitted p")
    right.set(xlabel=label, ylabel=_RESIDUAL)


def _maps(p: np.ndarray, residual: np.ndarray, inputs: np.ndarray, title: str) -> "Figure":
    """A pair of panels for each element of p, coloured over two inputs."""
    figure, panels = _panels(2 * p.shape[1], 2, title)
    area = np.clip(8000 / len(p), 4, 60)
    for j, label in enumerate(_element_labels(p)):
        left, right = panels[2 * j : 2 * j + 2]
        figure.colorbar(left.scatter(*inputs.T, c=p[:, j], s=area))
        # The largest residuals are drawn last, so that none is hidden.
        order = np.argsort(np.abs(residual[:, j]))
        limit = np.abs(residual[np.isfinite(residual)]).max(initial=1e-16)
        colours = {"c": residual[order, j], "cmap": "coolwarm", "vmin": -limit, "vmax": limit}
        bar = figure.colorbar(right.scatter(*inputs[order].T, s=area, **colours))
        bar.ax.ticklabel_format(axis="y", scilimits=(-2, 3))
        for axes, heading in [(left, f"fitted {label}"), (right, _RESIDUAL)]:
            axes.set(title=heading, xlabel="first sieve input", ylabel="second sieve input")
    return figure


def _element_labels(p: np.ndarray) -> list[str]:
    return ["p"] if p.shape[1] == 1 else [f"p[{j}]" for j in range(p.shape[1])]


def _panels(count: int, columns: int, title: str) -> tuple["Figure", list[Any]]:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width, height = _PANEL_INCHES
    size = (max(width * columns, 5.5), height * rows + 0.6)
    figure = pyplot.figure(figsize=size, layout="constrained")
    figure.suptitle(_plain(title), wrap=True)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _plain(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")
