"""Checks of inference that are too slow for the tests.

python benchmarks/inference.py coverage --size 500   # profile and normal intervals
python benchmarks/inference.py weights               # integer weights against repeated rows
python benchmarks/inference.py units --size 2000     # time against the number of units
"""

import argparse
import time
import warnings
from typing import ClassVar

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.models.replications.multiple_equilibria import DUOPOLY_TRUTH, duopoly

BUS_TRUTH = {"RC": 6.0, "theta11": 20.0}


class BusPanel(sj.models.BusEngine):
    unit_column: ClassVar = "bus"


def coverage(size: int = 500) -> None:
    """How often 95% intervals hold the truth in the duopoly's equilibrium 3, with n = 4,000."""
    model, truth, rows = duopoly(3), pd.Series(DUOPOLY_TRUTH), []
    for number in range(size):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sj.ConvergenceWarning)
            result = sj.fit(model, sj.simulate(model, DUOPOLY_TRUTH, 4000, seed=number))
            if not result.converged:
                continue
            intervals = {"normal": result.conf_int(), "profile": result.profile_intervals()}
        for name, table in intervals.items():
            lower, upper = table["lower"], table["upper"]
            facts = {"coverage": (lower <= truth) & (truth <= upper), "length": upper - lower}
            rows.append(pd.DataFrame(facts).assign(interval=name, lost=(upper - lower).isna()))
    found = pd.concat(rows).rename_axis("parameter").groupby(["interval", "parameter"], sort=False)
    print(f"{len(rows) // 2} of {size} fits converged. A lost interval counts as not covering.")
    print(found.agg({"coverage": "mean", "length": "median", "lost": "sum"}).round(3))


def weights(size: int = 2000) -> None:
    """The largest gaps, in standard errors, to repeated rows and to weights times 1,000."""
    model = sj.models.BusEngine(30, 0.95)
    data = sj.simulate(model, BUS_TRUTH, size)
    data["w"] = np.random.default_rng(0).integers(0, 5, size)
    repeated = data.loc[data.index.repeat(data["w"])]
    first_stage = sj.TwoStep(sj.BSpline(5))
    for estimator in [sj.SEES(), sj.MLE(), sj.MPEC(), sj.AMLE(), sj.NPL(), first_stage]:
        result = sj.fit(model, data, estimator, weights="w")
        scaled = sj.fit(model, data, estimator, weights=1000 * data["w"])
        gaps = {
            "repeated": sj.fit(model, repeated, estimator).params - result.params,
            "times 1,000": scaled.params - result.params,
            "its errors": scaled.std_errors - result.std_errors,
        }
        cells = (
            f"{name} {(gap / result.std_errors).abs().max():.0e}" for name, gap in gaps.items()
        )
        print(f"{estimator.label:20}", result.status.name.lower(), *cells, sep="   ")


def units(size: int = 2000) -> None:
    """A compiled robust fit to shuffled buses of 20 months, and one that is 1,000 times longer."""
    model, seconds = BusPanel(30, 0.95), []
    for count in (size, 10 * size):
        bus = np.r_[np.arange(20 * count) // 20, np.full(20_000, -1)]
        data = sj.simulate(sj.models.BusEngine(30, 0.95), BUS_TRUTH, len(bus))
        data["bus"] = np.random.default_rng(0).permutation(bus)
        times = []
        for _ in range(4):
            begun = time.perf_counter()
            assert sj.fit(model, data, cov_type="robust").converged
            times.append(time.perf_counter() - begun)
        seconds.append(min(times))
        print(f"{count + 1:,} units, {len(data):,} rows: {seconds[-1]:.3f} s")
    print(f"Ratio: {seconds[1] / seconds[0]:.1f}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (coverage, weights, units)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--size", type=int, help="replications, rows or units")
    arguments = parser.parse_args()
    checks[arguments.check](*filter(None, [arguments.size]))
