"""What does a first default fit with its summary cost, and a refit after an edit to the model?

    python -m benchmarks.first_fits [--against FOLDER] [NAME ...]

Each model runs in a new process with no cache, and the figures are CPU seconds after the imports.
FOLDER holds another version of the source, such as `git archive` unpacks, to run side by side.
With SEESJAX_DATA, the club stores and the Walmart–Kmart game are run too.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import seesjax as sj
from tests import families
from tests.gallery.designs import DESIGNS

GALLERY = {name.split(",")[0]: design for name, design in reversed(DESIGNS.items())}
BUILT_IN = ("Auction", "Club stores", "Walmart–Kmart")


def problem(name):
    """The model and its data."""
    if name in GALLERY:
        model, truth, rows, _ = GALLERY[name]
        return model, sj.simulate(model, truth, rows, seed=1)
    if name == "Auction":
        model, truth, lineup = (families.auction()[k] for k in ("model", "params", "covariates"))
        return model, sj.simulate(model, truth, 900, covariates=lineup, seed=1)
    source = Path(os.environ["SEESJAX_DATA"])
    if name == "Club stores":
        stores, sizes = sj.datasets.read_clubstores(source / "clubstores")
        active = ["active1", "active2", "active3"]
        return sj.models.DynamicEntryGame(active, [f"l{x}" for x in active], "pop", sizes), stores
    players = {"walmart": "dbenton + southern", "kmart": "midwest"}
    game = sj.models.EntryGame(players, "pop + spc + urban")
    return game, sj.datasets.read_jia(source / "jia2008" / "jia1997.csv")


def edited(model):
    """The model with a slightly different equilibrium condition, as a new class."""
    method = "psi" if "psi" in vars(type(model)) else "residual"
    original = getattr(type(model), method)
    change = {method: lambda self, *args: original(self, *args) * (1 + 1e-9)}
    return type(type(model).__name__, (type(model),), change)()


def time_fits(path):
    model, data = pickle.loads(Path(path).read_bytes())
    models = {"first": model, "again": model}
    if type(model).__module__.startswith("tests."):
        models["edited"] = edited(model)
    seconds = {}
    for label, each in models.items():
        began = time.process_time()
        result = sj.fit(each, data)
        str(result.summary())
        seconds[label] = time.process_time() - began
        assert result.converged, result.status
    print(json.dumps(seconds))


def in_new_process(source, path):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--time", str(path)]
    printed = subprocess.check_output(command, env=settings | {"PYTHONPATH": str(source)})
    return json.loads(printed.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the models; all by default")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--time", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.time:
        time_fits(options.time)
        return
    built_in = BUILT_IN if "SEESJAX_DATA" in os.environ else BUILT_IN[:1]
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in options.names or [*GALLERY, *built_in]:
            path = Path(folder) / "problem.pickle"
            path.write_bytes(pickle.dumps(problem(name)))
            rows[name] = ours = in_new_process(Path(__file__).parent.parent, path)
            if options.against:
                theirs = in_new_process(options.against, path)
                rows[name] = ours | {f"{key} ratio": ours[key] / theirs[key] for key in ours}
            print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.loc["Gallery's geometric mean"] = np.exp(np.log(table[table.index.isin(GALLERY)]).mean())
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
