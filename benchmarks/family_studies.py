"""What does a study cost in each family, beside another version of the source?

    python -m benchmarks.family_studies [--against FOLDER] [FAMILY ...]

FOLDER is such as `git archive` unpacks. Each study runs in a new process with no cache, and then
again with another seed. The figures are CPU seconds, and so cover all the cores.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

# The arguments of each design in `tests.families`, and the replications.
STUDIES = {
    "monopoly": ((), 2000),
    "entry": ((), 100),
    "bus": ((), 100),
    "hidden_types": ((), 8),
    "large_game": ((4,), 8),
    "demand": ((), 40),
    "auction": ((), 8),
}


def time_study(name):
    import seesjax as sj
    from tests import families

    arguments, replications = STUDIES[name]
    design, seconds = getattr(families, name)(*arguments), {}
    for seed, label in enumerate(("first", "again")):
        began = time.process_time()
        study = sj.monte_carlo(**design, estimators=sj.SEES(), replications=replications, seed=seed)
        seconds[label] = time.process_time() - began
        assert study.estimates.converged.all()
    print(json.dumps(seconds))


def in_new_process(source, name):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--time", name]
    printed = subprocess.check_output(command, env=settings | {"PYTHONPATH": str(source)})
    return json.loads(printed.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--time", help=argparse.SUPPRESS)
    options, rows = parser.parse_args(), {}
    if options.time:
        time_study(options.time)
        return
    for name in options.names or STUDIES:
        rows[name] = ours = in_new_process(Path(__file__).parent.parent, name)
        if options.against:
            theirs = in_new_process(options.against, name)
            rows[name] = ours | {f"{key} ratio": ours[key] / theirs[key] for key in ours}
        print(name, rows[name], file=sys.stderr, flush=True)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
