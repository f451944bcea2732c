"""Hidden types: the answer and its cost beside NumPy, a study's coverage, and growth in the units.

python -m benchmarks.panels [hidden] [coverage] [scaling] [--size SHARE]

`hidden` needs SEESJAX_DATA to name the folder of the data sets. `--size 0.1` runs a tenth of the
replications and of the units.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, log_expit

import seesjax as sj
from seesjax.models.replications.hidden_types import MILES, ROUTES, TRUTH, UNSEEN, fleet
from tests import families

TWO_BUSES, BUS_TRUTH = (families.hidden_types()[key] for key in ("model", "params"))


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def numpy_fit(data):
    """Code for this design alone, from the true values. Geometric steps make a mean a recursion."""
    data = data.sort_values(["bus", "period"])
    period, replaced = data["period"].to_numpy(), data["replace"].to_numpy()
    mileage = np.rint(8 * data["mileage"].to_numpy()).astype(int)
    route = np.rint(100 * data["route"].to_numpy()).astype(int) - 25
    heads = np.unique(data["bus"], return_index=True)[1]
    first = np.column_stack([np.ones(len(heads)), data[["mileage", "route"]].to_numpy()[heads]])
    q = np.exp(-ROUTES / 8)

    def by_bus(theta):
        flows = theta[:2, None] + theta[2] * MILES[:, None, None]
        values, indices = np.zeros((len(MILES), 2, len(ROUTES))), []
        for _ in range(period.max() + 1):
            for j in reversed(range(len(MILES) - 1)):
                values[j] += q * (values[j + 1] - values[j])
            indices.append(flows + theta[3] * (values - values[:1]))
            values = np.logaddexp(0, indices[-1])
        index = np.array(indices[::-1])[period, mileage, :, route]
        totals = np.add.reduceat(log_expit((1 - 2 * replaced[:, None]) * index), heads)
        share = expit(first @ theta[4:])
        return np.logaddexp(np.log1p(-share) + totals[:, 0], np.log(share) + totals[:, 1])

    start = np.array(list(TRUTH.values()))
    scores = optimize.approx_fprime(start, by_bus, 1e-7)
    root = np.linalg.cholesky(np.linalg.inv(scores.T @ scores))
    found = optimize.minimize(lambda z: -by_bus(start + root @ z).sum(), 0 * start, tol=1e-3)
    return pd.Series(start + root @ found.x, list(TRUTH)), -found.fun


def hidden(size):
    data = pd.read_csv(Path(os.environ["SEESJAX_DATA"]) / "hidden_types" / "buses.csv")
    data["period"] -= UNSEEN + 1
    (estimate, loglik), seconds = timed(lambda: numpy_fit(data))
    rows = {"NumPy, from the truth": {"first fit (s)": seconds, "loglik": loglik, **estimate}}
    for name, estimator in {"MLE": sj.MLE(), "SEES": sj.SEES()}.items():
        calls = [
            timed(lambda e=estimator: sj.fit(fleet(), data, e)) for _ in range(1 + (size >= 1))
        ]
        result = calls[0][0]
        gap = ((result.params - estimate) / result.std_errors).abs().max(skipna=False)
        rows[name] = dict(zip(["first fit (s)", "again (s)"], (t for _, t in calls), strict=False))
        rows[name] |= {"gap": gap if result.converged else np.nan, "loglik": result.loglik}
        rows[name] |= dict(result.params)
    print("Hidden types. The gap is to NumPy's estimate, in standard errors")
    print(pd.DataFrame(rows).round(5).to_string(), end="\n\n")
    return rows["MLE"]["gap"] < 0.02 and rows["SEES"]["gap"] < 0.1


def coverage(size):
    options = {"n": 300, "periods": 60, "replications": round(500 * size), "progress": False}
    study, seconds = timed(
        lambda: sj.monte_carlo(TWO_BUSES, BUS_TRUTH, estimators=sj.SEES(), **options)
    )
    summary = study.summary()
    print(summary, f"{seconds:.0f} seconds", sep="\n", end="\n\n")
    converged = summary["failed"].max() <= 0.01 * options["replications"]
    return converged and summary["coverage"].between(0.92, 0.97).all()


def scaling(size):
    seconds = {}
    for units in round(1000 * size), round(10_000 * size):
        data = sj.simulate(TWO_BUSES, BUS_TRUTH, units, periods=60).sample(frac=1, random_state=0)
        calls = [timed(lambda data=data: sj.fit(TWO_BUSES, data)) for _ in range(4)]
        seconds[units] = np.median([t if result.converged else np.nan for result, t in calls[1:]])
        print(f"{units:,} buses of 60 months, shuffled: {seconds[units]:.2f} seconds a fit")
    few, many = seconds.values()
    print(f"Ten times the units took {many / few:.1f} times as long.", end="\n\n")
    return many < 12 * few


def main():
    parts = {"hidden": hidden, "coverage": coverage, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(parts))
    parser.add_argument("--size", type=float, default=1.0)
    options = parser.parse_args()
    passed = [parts[name](options.size) for name in options.names or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
