"""How close the default neural sieve comes to the truth and to the MLE.

python -m benchmarks.neural [machine] [entry]

The Jia data are used if SEESJAX_DATA names the folder of the real data sets.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import seesjax as sj
from benchmarks.machine import TRUTH, machine

NEURAL = sj.SEES(sieve=sj.sieves.Neural())


def timed_fit(model, data):
    began = time.process_time()
    return sj.fit(model, data, NEURAL), time.process_time() - began


def on_the_machine(n=5000, seeds=range(5)):
    print(f"Four continuous states, n = {n:,}: (estimate − truth) / standard error")
    model, rows = machine(), {}
    for seed in seeds:
        result, seconds = timed_fit(model, sj.simulate(model, TRUTH, n, seed=seed))
        errors = (result.params - pd.Series(TRUTH)) / result.std_errors
        rows[f"seed {seed}"] = dict(errors) | {
            "distance_to_mle": result.distance_to_mle().abs().max(),
            "cpu_seconds": seconds,
            "passes": result.converged and (errors.abs() < 3).all(),
        }
    return rows


def on_the_entry_game():
    print("Entry game: the largest gap to the MLE in its standard errors, and between the errors")
    game = sj.models.EntryGame(
        {"walmart": "dbenton + southern", "kmart": "midwest"}, "pop + spc + urban"
    )
    samples = {f"simulated {k}": sj.datasets.simulated_counties(seed=k) for k in range(1, 6)}
    if folder := os.environ.get("SEESJAX_DATA"):
        samples["Jia"] = sj.datasets.read_jia(Path(folder) / "jia2008" / "XMat.out")
    rows = {}
    for name, data in samples.items():
        (result, seconds), exact = timed_fit(game, data), sj.fit(game, data, sj.MLE())
        gap = ((result.params - exact.params) / exact.std_errors).abs().max()
        rows[name] = {
            "gap": gap,
            "std_error_gap": (result.std_errors / exact.std_errors - 1).abs().max(),
            "cpu_seconds": seconds,
            "passes": result.converged and exact.converged and gap < 0.25,
        }
    return rows


def main(names):
    parts, passed = {"machine": on_the_machine, "entry": on_the_entry_game}, True
    for name in names or parts:
        table = pd.DataFrame.from_dict(parts[name](), orient="index")
        print(table.round(3).to_string(), end="\n\n")
        passed &= table["passes"].all()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
