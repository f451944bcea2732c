"""One timed job in a process of its own: `python jobs.py FOLDER JOB [ARGUMENT ...]`.

A job returns `run(data)`, the list of `data` to run it on, and optionally a separate way to get
the answer that is compared. Two lines of JSON go to the parent: one as soon as the first run is
done, and one at the end.
"""

import itertools
import json
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

REPLICATIONS = ROWS = 1000
COMPARED_SAMPLES = 20
# Runs after the first go on for this long, within these counts.
SECONDS, FEWEST, MOST = 2.0, 1, 25
MOST_SECONDS_UNFUSED = 20
FOLDER = Path(sys.argv[1])


def resamples(name, rows=None):
    """A data set, and then new samples of its shape."""
    import pandas as pd

    frame = pd.read_csv(FOLDER / f"{name}.csv")
    yield frame if rows is None else frame.sample(rows, replace=True, random_state=0)
    for seed in range(1, MOST + 1):
        yield frame.sample(rows or len(frame), replace=True, random_state=seed, ignore_index=True)


def estimator(name):
    import seesjax as sj

    return {
        "SEES": sj.SEES,
        "joint": lambda: sj.SEES("joint"),
        "K10": lambda: sj.SEES(sieve=sj.sieves.BSpline(10)),
        "K30": lambda: sj.SEES(sieve=sj.sieves.BSpline(30)),
        "MLE": sj.MLE,
        "MPEC": sj.MPEC,
    }[name]()


def model(name):
    import seesjax as sj

    if name == "jia":
        players = {"walmart": "dbenton + southern", "kmart": "midwest"}
        return sj.models.EntryGame(players, "pop + spc + urban")
    if name == "monopoly":
        return sj.models.Monopoly()
    if name == "clubstores":
        active, transition = ["active1", "active2", "active3"], np.load(FOLDER / "sizes.npy")
        return sj.models.DynamicEntryGame(active, [f"l{x}" for x in active], "pop", transition)
    if name == "five-firms":
        from seesjax.models.replications.multiple_equilibria import five_firms

        return five_firms()
    return sj.models.BusEngine(int(name.removeprefix("bus")))


def fit(name, method, rows=None):
    import seesjax as sj

    shown = []

    def run(frame):
        result = sj.fit(model(name), frame, estimator(method))
        assert result.converged, result.status
        if not shown:
            shown.append(str(result.summary()))
        return result.params.to_numpy(), result.std_errors.to_numpy()

    return run, resamples(name, rows and int(rows)), None


def repeat_until_fused(run, samples):
    """Many repeats of a quick fit earn it a fused program. Say after how many."""
    from seesjax.fitting import drivers

    began = time.perf_counter()
    for count, sample in enumerate(itertools.cycle(samples), 1):
        share = max(drivers._spent.values(), default=0)
        if not share or time.perf_counter() - began > MOST_SECONDS_UNFUSED:
            return
        run(sample)
        if share >= 1:
            print(f"    fused in repeat {count}", file=sys.stderr)
            return


def cached_fit(name, method):
    import seesjax as sj

    sj.enable_cache(FOLDER / "cache")
    return fit(name, method)


def without(part, name, method):
    """A fit with one use of JAX's internals switched off."""
    os.environ["SEESJAX_PLAIN"] = part
    return fit(name, method)


def fewer_rows(name, method):
    run, samples, _ = fit(name, method)
    frame = next(samples)
    return run, (frame[dropped:] for dropped in range(0, 3 * MOST, 3)), None


def study(method):
    import seesjax as sj

    def simulate(seed):
        return sj.monte_carlo(
            sj.models.Monopoly(),
            {"theta": 1.0},
            n=ROWS,
            estimators=estimator(method),
            replications=REPLICATIONS,
            seed=seed,
        )

    def run(seed):
        estimates = simulate(seed).estimates
        assert estimates["converged"].all()
        return estimates[["estimate", "std_error"]].to_numpy().T

    def answer():
        done = simulate(0)
        np.save(FOLDER / "samples.npy", [done.sample(r) for r in range(COMPARED_SAMPLES)])
        return run(0)[:, :COMPARED_SAMPLES]

    return run, range(MOST + 1), answer


def peer_study(name):
    import peers

    def answer():
        return np.transpose([getattr(peers, name)(*x.T) for x in np.load(FOLDER / "samples.npy")])

    def run(seed):
        return peers.monopoly_study(getattr(peers, name), REPLICATIONS, ROWS, seed).T

    return run, range(MOST + 1), answer


def peer_fit(name, data):
    import peers

    return getattr(peers, name), resamples(data), None


def peak_bytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure starts from the parent's.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main(job, *arguments):
    run, samples, answer = globals()[job](*arguments)
    samples = iter(samples)
    first = run(next(samples))
    print("{}", flush=True)
    times = []
    if job in ("fit", "without"):
        repeat_until_fused(run, samples := list(samples))
    for sample in samples:
        began = time.perf_counter()
        run(sample)
        times.append(time.perf_counter() - began)
        if len(times) >= FEWEST and sum(times) > SECONDS:
            break
    peak = peak_bytes()
    found = np.asarray(first if answer is None else answer()).tolist()
    print(json.dumps({"again": times, "peak": peak, "answer": found}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[2:])
