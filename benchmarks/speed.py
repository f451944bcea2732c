"""Time seesjax beside its peers and against itself, and check that the answers agree.

    SEESJAX_DATA=folder python benchmarks/speed.py [SECTION ...]

The sections are peers, markets, rows, models, states and internals.
"First" is a new process with an empty cache, imports included. "Again" is a later call in that
process, on new data of the same shape, once repeats have earned a fused program.
It exits with 1 if a bound is missed.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import HERE, econirl_python, measure, write_data

STATSMODELS_LOOP = "peer_study monopoly_statsmodels"
NUMPY_SEES = "peer_study monopoly_numpy_sees"
FIXED_POINT = "peer_fit entry_statsmodels jia"
ECONIRL = "peer_fit bus_econirl bus90"
# The job, its peer, which timing, and the least ratio that will do.
RACES = {
    "Monopoly study, SEES, again": ("study SEES", STATSMODELS_LOOP, "again", 70),
    "Monopoly study, joint, again": ("study joint", NUMPY_SEES, "again", 3),
    "Monopoly study, SEES, first": ("study SEES", STATSMODELS_LOOP, "first", 1.5),
    "Jia fit, SEES, again": ("fit jia SEES", FIXED_POINT, "again", 100),
    "Jia fit, SEES K = 10, again": ("fit jia K10", FIXED_POINT, "again", 30),
    "Jia fit, SEES K = 30, again": ("fit jia K30", FIXED_POINT, "again", 1),
    "Jia fit, MLE, again": ("fit jia MLE", FIXED_POINT, "again", 250),
    "Jia fit, SEES, first": ("fit jia SEES", FIXED_POINT, "first", 1),
    "Jia fit, SEES, first, cached": ("cached_fit jia SEES", FIXED_POINT, "first", 1.5),
    "Bus, SEES, again": ("fit bus90 SEES", ECONIRL, "again", 300),
    "Bus, MLE, again": ("fit bus90 MLE", ECONIRL, "again", 300),
    "Bus, SEES, first": ("fit bus90 SEES", ECONIRL, "first", 2.5),
}
BUS_STATES = (90, 300, 1000, 3000, 10_000)
# In standard errors. The NumPy peer stops at a lower ω, so it is itself further from the MLE.
SAME_ANSWER, SAME_AS_NUMPY = 0.02, 0.1
MB = 2**20


def peers(folder, options):
    """seesjax against other tools on the same job"""
    races = {name: race for name, race in RACES.items() if name.startswith(options.only)}
    jobs = dict.fromkeys(job for race in races.values() for job in race[:2])
    measure(folder, [job for job in jobs if job.startswith("cached")], 1)
    pythons = {ECONIRL: econirl_python(options.econirl)} if ECONIRL in jobs else {}
    times = measure(folder, jobs, options.runs, pythons)
    for name, (job, rival, when, least) in races.items():
        ours, peer = times[job], times[rival]
        ratio, gap = getattr(peer, when) / getattr(ours, when), ours.gap(peer)
        yield {
            "job": name,
            "seconds": getattr(ours, when),
            "peer seconds": getattr(peer, when),
            "ratio": ratio,
            "least": least,
            "MB": ours.peak // MB,
            "peer MB": peer.peak // MB,
            "gap": gap,
            "ok": ratio >= least and gap < (SAME_AS_NUMPY if rival == NUMPY_SEES else SAME_ANSWER),
        }


def markets(folder, options):
    """The entry game on resampled counties"""
    for method in ("SEES", "MLE", "MPEC"):
        jobs = [f"fit jia {method} {rows}" for rows in (2000, 20_000, 200_000)]
        small, large = measure(folder, jobs[:2], options.runs).values()
        (huge,) = measure(folder, jobs[2:], 1).values()
        yield {
            "estimator": method,
            "2,000": small.again,
            "20,000": large.again,
            "ratio": large.again / small.again,
            "200,000": huge.again,
            "MB at 200,000": huge.peak // MB,
            "ok": large.again <= 11 * small.again and huge.peak < 4e9,
        }


def rows(folder, options):
    """The Jia fit on a few rows fewer, as a share of a first call"""
    (timing,) = measure(folder, ["fewer_rows jia SEES"], options.runs).values()
    share = timing.again / timing.first
    yield {"first": timing.first, "fewer rows": timing.again, "share": share, "ok": share < 0.1}


def models(folder, options):
    """SEES against the MLE, by model"""
    names = "monopoly", "jia", "bus90", "clubstores", "five-firms"
    return (_against_mle(folder, name) for name in names)


def states(folder, options):
    """SEES against the MLE, as the bus's mileage is cut into more states"""
    return (_against_mle(folder, f"bus{count}") for count in BUS_STATES)


def internals(folder, options):
    """Time without each use of JAX's internals, as a multiple of the time with it"""
    served = {"lifting": "jia K10", "barriers": "jia K10", "options": "jia SEES"}
    jobs = {part: (f"without {part} {job}", f"fit {job}") for part, job in served.items()}
    times = measure(folder, dict.fromkeys(sum(jobs.values(), ())), options.runs)
    for part, (off, on) in jobs.items():
        first, again = times[off].first / times[on].first, times[off].again / times[on].again
        yield {"without": part, "first": first, "again": again, "ok": max(first, again) >= 1.1}


def _against_mle(folder, name):
    sees, exact = measure(folder, [f"fit {name} SEES", f"fit {name} MLE"], 1).values()
    return {
        "model": name,
        "SEES first": sees.first,
        "MLE first": exact.first,
        "SEES again": sees.again,
        "MLE again": exact.again,
        "SEES MB": sees.peak // MB,
        "MLE MB": exact.peak // MB,
        "gap": sees.gap(exact),
        "ok": sees.gap(exact) < SAME_ANSWER,
    }


def main():
    sections = {each.__name__: each for each in (peers, markets, rows, models, states, internals)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--data", type=Path, default=os.environ.get("SEESJAX_DATA"))
    parser.add_argument("--runs", type=int, default=3, help="fresh processes for each median")
    parser.add_argument("--only", default="", help="the beginning of the names of the races to run")
    parser.add_argument("--econirl", default=HERE / ".venv-econirl", help="its own environment")
    options = parser.parse_args()
    if options.data is None or not set(options.sections) <= set(sections):
        parser.error("Give known sections, and the real data by --data or SEESJAX_DATA.")

    passed = True
    with tempfile.TemporaryDirectory() as folder:
        write_data(options.data, Path(folder), BUS_STATES)
        for name in options.sections or sections:
            table = pd.DataFrame(sections[name](Path(folder), options))
            text = table.to_string(index=False, float_format="{:.4g}".format)
            print(f"\n{sections[name].__doc__}\n{text}", flush=True)
            passed &= table["ok"].all()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
