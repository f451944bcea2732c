"""Time and peak memory of a study as its replications grow tenfold, and of the entry study.

    python benchmarks/scaling_replications.py

Each study runs by default SEES in a fresh process, on Linux or macOS. The exit code is 1 if a
bound fails.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from typing import NamedTuple

GROWTH = 10
MOST_TIME_RATIO = 11.0
MOST_MEMORY_RATIO = 1.3
MOST_ENTRY_GB = 3.0


class Cost(NamedTuple):
    compiling: float
    seconds: float
    peak_gb: float
    failed: int


def measure(name, n, replications):
    """Run one study in this process. Compiling is timed apart, since it would hide slow growth."""
    # Imported here because a child's peak memory counts that of its parent at the start.
    import seesjax as sj

    if name == "monopoly":
        model, truth, covariates = sj.models.Monopoly(), {"theta": 1.0}, None
    else:
        players = {"walmart": "dbenton + southern", "kmart": "midwest"}
        model = sj.models.EntryGame(players, market="pop + spc + urban")
        covariates = sj.datasets.simulated_counties()
        truth = covariates.attrs["parameters"]
    settings = {"n": n, "estimators": sj.SEES(), "covariates": covariates, "progress": False}

    began = time.perf_counter()
    sj.monte_carlo(model, truth, replications=1, **settings)
    compiled = time.perf_counter()
    summary = sj.monte_carlo(model, truth, replications=replications, **settings).summary()
    ended = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    return Cost(compiled - began, ended - compiled, peak_bytes / 1e9, int(summary["failed"].max()))


def in_fresh_process(name, n, replications):
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn) as process:
        cost = process.submit(measure, name, n, replications).result()
    print(
        f"{name:<10}{n:>7,}{replications:>14,}{cost.compiling:>13.1f}{cost.seconds:>9.1f}"
        f"{cost.peak_gb:>11.2f}{cost.failed:>8,}",
        flush=True,
    )
    return cost


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=10_000, help="of the smaller study")
    parser.add_argument("--entry-replications", type=int, default=500)
    parser.add_argument("--entry-markets", type=int, default=4000)
    arguments = parser.parse_args()

    print("study           n  replications  compile (s)  run (s)  peak (GB)  failed")
    small = in_fresh_process("monopoly", 1000, arguments.replications)
    large = in_fresh_process("monopoly", 1000, GROWTH * arguments.replications)
    entry = in_fresh_process("entry", arguments.entry_markets, arguments.entry_replications)

    whole = (large.compiling + large.seconds) / (small.compiling + small.seconds)
    checks = [
        ("Ratio of times, with compiling", whole, MOST_TIME_RATIO),
        ("Ratio of times, after compiling", large.seconds / small.seconds, MOST_TIME_RATIO),
        ("Ratio of peak memory", large.peak_gb / small.peak_gb, MOST_MEMORY_RATIO),
        ("Peak of the entry study in GB", entry.peak_gb, MOST_ENTRY_GB),
    ]
    print()
    for label, value, bound in checks:
        print(
            f"{label:<33}{value:>6.2f}  at most {bound:<4g} {'ok' if value <= bound else 'FAILED'}"
        )
    return int(any(value > bound for _, value, bound in checks))


if __name__ == "__main__":
    sys.exit(main())
