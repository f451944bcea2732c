"""How near the MLE each sieve brings SEES in the static models, and at what cost.

python benchmarks/default_sieves.py [--samples 24] [--data XMat.out] [--figure FILE]
"""

import argparse
import time
import warnings

import pandas as pd

import seesjax as sj
from seesjax.models.replications.entry import walmart_and_kmart
from seesjax.sieves import BSpline, Table


def measure(model, truth, n, sieves, samples, covariates=None):
    """The largest gap in any parameter, in standard errors, and the CPU time of a warm fit."""
    rows = []
    for seed in range(samples):
        data = sj.simulate(model, truth, n, seed=seed, covariates=covariates)
        exact = sj.fit(model, data, sj.MLE())
        for name, sieve in sieves.items():
            began = time.process_time()
            result = sj.fit(model, data, sj.SEES(sieve=sieve))
            seconds = time.process_time() - began
            gap = ((result.params - exact.params) / exact.std_errors).abs().max()
            failed = not (result.converged and exact.converged)
            rows.append((name, None if failed else gap, 1000 * seconds, failed))
    fits = pd.DataFrame(rows, columns=["sieve", "gap", "ms", "failed"]).astype({"gap": float})
    return fits.groupby("sieve", sort=False).agg(
        median_gap=("gap", "median"),
        largest_gap=("gap", "max"),
        ms=("ms", "median"),
        failed=("failed", "sum"),
    )


def plot(gaps, path):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3), layout="constrained").subplots()
    for name, each in gaps.groupby("sieve", sort=False):
        delta = each.index.get_level_values("delta")
        axes.semilogy(delta, each["median_gap"], "o-", label=name)
        axes.fill_between(delta, each["median_gap"], each["largest_gap"], alpha=0.2)
    axes.set(xlabel="Strength of competition, Δ", ylabel="Gap to the MLE, in standard errors")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=24)
    parser.add_argument("--data", help="Jia's file; simulated counties without it")
    parser.add_argument("--figure")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sj.ConvergenceWarning)

    counties = (
        sj.datasets.read_jia(options.data) if options.data else sj.datasets.simulated_counties()
    )
    game, sieves = walmart_and_kmart(), {"BSpline(10)": BSpline(10), "Table()": Table()}
    truth = sj.fit(game, counties, sj.MLE()).params.to_dict()
    by_delta = {
        delta: measure(
            game, truth | {"delta": delta}, len(counties), sieves, options.samples, counties
        )
        for delta in (2.0, 3.0, 3.5, 3.8)
    }
    gaps = pd.concat(by_delta, names=["delta"])
    print("EntryGame", gaps.to_string(float_format="%.3g"), sep="\n", flush=True)
    if options.figure:
        plot(gaps, options.figure)

    monopoly = sj.models.Monopoly()
    sieves = {"SEES()": None, "BSpline(6)": monopoly.sieve(), "Table()": Table()}
    by_theta = {
        theta: measure(monopoly, {"theta": theta}, 1000, sieves, options.samples)
        for theta in (1.0, 5.0, 25.0)
    }
    print("Monopoly", pd.concat(by_theta, names=["theta"]).to_string(float_format="%.3g"), sep="\n")
