"""Dynamic games of many firms: exact answers, time against firms, and coverage.

    SEESJAX_DATA=... python -m benchmarks.large_games [eight] [twenty] [growth] [coverage]

`growth` draws docs/figures/large-games.png. The exit code is 1 if a bound is missed.
"""

import argparse
import concurrent.futures
import json
import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import seesjax as sj
from tests.families import large_game

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "large-games.png"


def read(name):
    folder = Path(os.environ["SEESJAX_DATA"]) / "large_games"
    answer = json.loads((folder / f"{name}_firms.json").read_text())
    return pd.read_csv(folder / f"{name}_firms.csv.gz"), answer


def _fit(firms, data, estimator, runs):
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        result = sj.fit(large_game(firms)["model"], data, getattr(sj, estimator)())
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    times = " and again ".join(f"{each:.1f} s" for each in seconds)
    print(f"{firms} firms, {estimator}: {result.status}, {times}, {peak:.1f} GB", flush=True)
    return result.params if result.converged else np.nan, result.std_errors, seconds, peak


def fit(firms, data, estimator="SEES", runs=2):
    """Estimates, standard errors, the seconds of each run and peak GB, from a new process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_fit, firms, data, estimator, runs).result()


def eight(_):
    data, answer = read("eight")
    passed, seconds = True, {}
    for estimator, bound in {"SEES": 0.1, "MLE": 0.01}.items():
        params, errors, seconds[estimator], _ = fit(8, data, estimator)
        gap = np.max(np.abs((params - np.array(answer["mle"])) / answer["errors"]))
        ratio = (errors / answer["errors"] - 1).abs().max()
        print(f"  {gap:.4f} standard errors from the answer; standard errors within {ratio:.1%}")
        passed &= gap < bound and ratio < 0.1
    return passed and seconds["SEES"][-1] < seconds["MLE"][-1]


def twenty(_):
    data, answer = read("twenty")
    params, errors, _, peak = fit(20, data, runs=1)
    common = ((params[20:] - answer["mle"][1:]) / answer["errors"][1:]).abs().max()
    own = ((params[:20] - answer["truth"][0]) / errors[:20]).abs().max()
    print(f"  Standard errors: {common:.2f} from the answer; fixed costs {own:.1f} from the truth")
    return common < 0.5 and own < 4 and peak < 4


def growth(options):
    """Twenty firms are timed on their data set, and the others on a simulated sample."""
    seconds = {"SEES": {}, "MLE": {}}
    for firms in options.firms:
        design = large_game(firms)
        data = read("twenty")[0] if firms == 20 else sj.simulate(**design)
        for estimator in ["SEES", "MLE"][: 1 + design["model"].can_list_states()]:
            seconds[estimator][firms] = fit(firms, data, estimator)[2][-1]
    plot(seconds)
    return seconds["SEES"].get(20, 0) <= 16 * seconds["SEES"].get(10, np.inf)


def plot(seconds):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for estimator, times in seconds.items():
        axes.semilogy(times.keys(), times.values(), "o-", label=estimator)
    axes.set(xlabel="Firms", ylabel="Seconds a fit, after compiling", xticks=list(seconds["SEES"]))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(FIGURE, dpi=130)


def coverage(options):
    """With eight firms, simulation solves the game exactly."""
    settings = {"replications": options.replications, "store": options.store}
    summary = sj.monte_carlo(**large_game(8), estimators=sj.SEES(), **settings).summary()
    print(summary)
    return summary["coverage"].between(0.91, 0.98).all()


def main():
    parts = {each.__name__: each for each in (eight, twenty, growth, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--firms", type=int, nargs="+", default=[6, 8, 9, 10, 20])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--store", type=Path, help="lets the study resume")
    options = parser.parse_args()
    passed = [parts[name](options) for name in options.parts or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
