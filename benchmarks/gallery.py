"""Is the default fit right on models that the engine has never met?

    python -m benchmarks.gallery [--samples 200] [--times] [NAME ...]

Each sample is fitted by default SEES and by an exact estimator. Of the samples that the exact one
solves, 99.5% must be within 0.05 standard errors, and none converged beyond 0.1. With
SEESJAX_DATA, the entry game on resampled counties is run too. It exits with 1 if a bound is missed.
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import seesjax as sj
from tests.gallery.designs import DESIGNS, Design


def entry_designs():
    if "SEESJAX_DATA" not in os.environ:
        return {}, None
    counties = sj.datasets.read_jia(Path(os.environ["SEESJAX_DATA"]) / "jia2008" / "jia1997.csv")
    players = {"walmart": "dbenton + southern", "kmart": "midwest"}
    game = sj.models.EntryGame(players, "pop + spc + urban")
    truth = sj.fit(game, counties, sj.MLE()).params.to_dict()
    deltas = 2, 3, 3.5, 3.8
    return {f"Entry, Δ = {d}": Design(game, truth | {"delta": d}, 4000) for d in deltas}, counties


def accuracy(design, samples, covariates):
    model, truth, rows, solved = design
    study = sj.monte_carlo(
        model, truth, n=rows, estimators=sj.SEES(), replications=samples, covariates=covariates
    )
    gaps, errors, converged = [], [], []
    for number, ours in study.estimates.groupby("replication"):
        exact = sj.fit(solved or model, study.sample(number), sj.MLE())
        if not exact.converged:
            exact = sj.fit(solved or model, study.sample(number), sj.MLE(), start=truth)
        if exact.converged:
            ours = ours.set_index("parameter")
            gaps.append(((ours["estimate"] - exact.params) / exact.std_errors).abs().max())
            # An estimate on a bound has no standard error, and the others' hold it there.
            error = (ours["std_error"] / exact.std_errors - 1).abs().max(skipna=False)
            errors.append(np.nan_to_num(error))
            converged.append(ours["converged"].all())
    gaps, errors = np.array(gaps)[converged], np.array(errors)[converged]
    close, worst = (gaps < 0.05).sum(), gaps.max(initial=0)
    return {
        "solved": len(converged),
        "within 0.05": close,
        "largest gap": worst,
        "largest s.e. error": errors.max(initial=0),
        "escalated": (study.estimates.groupby("replication")["escalations"].max() > 0).sum(),
        "ok": close >= 0.995 * len(converged) > 0 and worst < 0.1 and not (errors > 0.03).any(),
    }


def times(design, samples, covariates):
    """Seconds for a first fit, and the median of later ones on new samples."""
    model, truth, rows, solved = design
    data = [sj.simulate(model, truth, rows, covariates=covariates, seed=s) for s in range(6)]
    row = {}
    for name, estimator in {"SEES": sj.SEES(), "MLE": sj.MLE()}.items():
        seconds = []
        for sample in data:
            began = time.perf_counter()
            sj.fit(solved if solved and name == "MLE" else model, sample, estimator)
            seconds.append(time.perf_counter() - began)
        row |= {f"{name} first": seconds[0], f"{name} again": np.median(seconds[1:])}
    return row | {"ratio again": row["SEES again"] / row["MLE again"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the beginnings of designs' names; all by default")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--times", action="store_true", help="time single fits instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sj.ConvergenceWarning)
    entry, counties = entry_designs()
    rows, timed = {}, set()
    for name, design in (DESIGNS | entry).items():
        repeated = options.times and type(design.model) in timed
        if name.startswith(tuple(options.names) or "") and not repeated:
            timed.add(type(design.model))
            measure = times if options.times else accuracy
            rows[name] = measure(design, options.samples, counties if name in entry else None)
            print(name, *(f"{x:.3g}" for x in rows[name].values()), file=sys.stderr, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.3g}".format))
    return 0 if options.times or table["ok"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
