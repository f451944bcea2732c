"""Luo and Sang's monopoly simulation and their two figures."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.errors import import_extra
from seesjax.extend import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH = {"theta": 1.0}
ROWS = 1000
# The mean and standard deviation over their 1,000 replications.
_PUBLISHED = {
    "SEES": (1.0029, 0.1282),
    "MLE": (1.0030, 0.1283),
    "NPL": (1.0030, 0.1285),
    "Two-step, median": (0.9639, 0.1356),
    "Two-step, mean": (1.4179, 2.8309),
}


def run(replications: int = 1000, seed: int = 0, figures: Path = Path()) -> Iterator[Table | str]:
    """The monopoly table in all five columns, and the paper's two figures."""
    two_steps = (sj.TwoStep("kernel", summary) for summary in ("median", "mean"))
    estimators = dict(zip(_PUBLISHED, (sj.SEES(), sj.MLE(), sj.NPL(), *two_steps), strict=True))
    study = sj.monte_carlo(
        sj.models.Monopoly(),
        TRUTH,
        n=ROWS,
        estimators=estimators,
        replications=replications,
        seed=seed,
    )
    ours = pd.DataFrame(study.summary()).xs("theta", level="parameter")
    published = pd.DataFrame(_PUBLISHED, ["published mean", "published sd"]).T
    order = ["mean", "mean_mcse", "published mean", "sd", "sd_mcse", "published sd"]
    notes = [
        f"SEES is at most {largest_gap(study):.4f} standard errors from the MLE in any sample.",
        "The two-step mean divides by x, which is uniform from 0. It has no finite mean or "
        "variance, so its figures are set by a few draws and differ from study to study.",
    ]
    yield Table(
        ours.join(published)[[*order, "coverage", "failed"]],
        title=f"Monopoly pricing: θ = 1, n = {ROWS:,}, {replications:,} replications",
        notes=notes,
    )
    try:
        yield from (_by_iteration(figures, seed), _by_omega(figures, seed))
    except ModuleNotFoundError as error:
        yield f"The figures were not drawn. {error}"


def largest_gap(study: sj.Study) -> float:
    """The furthest that the estimator "SEES" is from "MLE", in the latter's standard errors."""
    sees, exact = (study.estimates.query("estimator == @name") for name in ("SEES", "MLE"))
    gaps = (sees["estimate"].to_numpy() - exact["estimate"].to_numpy()) / exact["std_error"]
    return float(gaps.abs().max())


def _by_iteration(folder: Path, seed: int) -> str:
    figure = import_extra("matplotlib.figure", "plot").Figure((6, 4), layout="constrained")
    model, axes = sj.models.Monopoly(), figure.subplots()
    data = sj.simulate(model, TRUTH, ROWS, seed=seed)
    iterations = pd.DataFrame(sj.fit(model, data, sj.NPL()).path)["theta"].head(8)
    rungs = [sj.fit(model, data, sj.SEES("joint", omega=w)) for w in np.geomspace(1e-3, 1e2, 8)]
    axes.plot(iterations.index, iterations, "s--", label="NPL")
    axes.plot(range(1, 9), [each.params["theta"] for each in rungs], "o-", label="SEES, ω rising")
    axes.axhline(sj.fit(model, data, sj.MLE()).params["theta"], color="black", lw=1, label="MLE")
    axes.set(xlabel="iteration", ylabel="estimate of θ", title="NPL and SEES in one sample")
    axes.legend(frameon=False)
    return _save(figure, folder / "monopoly-iterations.png")


def _by_omega(folder: Path, seed: int) -> str:
    figure = import_extra("matplotlib.figure", "plot").Figure((6, 4), layout="constrained")
    model, axes = sj.models.Monopoly(), figure.subplots()
    data = sj.simulate(model, TRUTH, ROWS, seed=seed, covariates={"x": [1.0]})
    omegas = np.geomspace(1e-3, 1e2, 16)
    fits = [sj.fit(model, data, sj.SEES("joint", omega=omega)) for omega in omegas]
    lower, upper = np.array([each.conf_int().iloc[0] for each in fits]).T
    logs = [math.log10(omega) for omega in omegas]
    axes.fill_between(logs, lower, upper, alpha=0.25, label="SEES, 95% interval")
    axes.plot(logs, [each.params["theta"] for each in fits], "o-", markersize=3, label="SEES")
    limits = sj.fit(model, data, sj.MLE()).conf_int().iloc[0]
    axes.hlines(limits, logs[0], logs[-1], "black", "dashed", lw=1, label="MLE, 95% interval")
    axes.set(xlabel="log₁₀ ω", ylabel="θ", title="The interval as ω rises, with x = 1")
    axes.legend(frameon=False)
    return _save(figure, folder / "monopoly-intervals.png")


def _save(figure: "Figure", path: Path) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    return f"Wrote {path}"
