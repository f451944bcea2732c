"""The bus model in miles: coverage in simulation, and the binned model's approach to it.

python -m benchmarks.continuous_bus [coverage] [bins]

The bins need SEESJAX_DATA to name the folder of the real data sets.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import seesjax as sj

# Near Rust's estimates for groups 1 to 4, with as many rows.
TRUTH, ROWS = {"RC": 10.0, "theta11": 2.5}, 8156
MAX_MILES, RUST_BIN = 450_000, 5000


def coverage(replications=500):
    began = time.process_time()
    study = sj.monte_carlo(
        sj.models.ContinuousBusEngine(),
        TRUTH,
        n=ROWS,
        estimators={"SEES": sj.SEES()},
        replications=replications,
    )
    summary = study.summary()
    print(summary, f"{time.process_time() - began:.0f} CPU seconds", sep="\n", end="\n\n")
    return summary["coverage"].between(0.92, 0.98).all()


def bins(widths=(10_000, 5000, 2500, 1000, 500)):
    folder = Path(os.environ["SEESJAX_DATA"]) / "rust1987"
    limit = sj.fit(sj.models.ContinuousBusEngine(MAX_MILES), sj.datasets.read_rust(folder))
    print(limit.summary(), end="\n\n")
    rows = {}
    for width in widths:
        data = sj.datasets.read_rust(folder, bin_miles=width)
        result = sj.fit(sj.models.BusEngine(MAX_MILES // width), data, sj.MLE())
        # theta11 is a cost per bin, and the continuous model's is per 5,000 miles.
        params = result.params * [1, RUST_BIN / width]
        gap = ((params - limit.params) / limit.std_errors).abs().max()
        rows[width] = dict(params) | {"gap": gap, "converged": result.converged}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("bin_miles")
    print("The binned MLE, and its largest gap to that estimate in standard errors")
    print(table.round(4).to_string(), end="\n\n")
    return limit.converged and table["converged"].all() and table["gap"].is_monotonic_decreasing


def main(names):
    parts = {"coverage": coverage, "bins": bins}
    passed = [parts[name]() for name in names or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
