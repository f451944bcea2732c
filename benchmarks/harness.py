"""Run jobs in fresh processes, and write the data that they read."""

import compileall
import dataclasses
import json
import os
import subprocess
import sys
import time
import venv
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUS_MILES = 450_000


@dataclasses.dataclass(frozen=True)
class Timing:
    """Median seconds for a new process and for a later call, peak bytes, and the answer."""

    first: float
    again: float
    peak: int
    estimate: np.ndarray
    std_error: np.ndarray

    def gap(self, other):
        """The largest difference between the two estimates, in the other's standard errors."""
        return np.abs((self.estimate - other.estimate) / other.std_error).max()


def measure(folder, jobs, runs, pythons=None):
    """Time each job `runs` times. The jobs take turns, so that a slow spell hits them all."""
    rounds = [
        {job: _once(folder, job, (pythons or {}).get(job, sys.executable)) for job in jobs}
        for _ in range(runs)
    ]
    return {
        job: Timing(
            np.median([each[job]["first"] for each in rounds]),
            np.median([np.median(each[job]["again"]) for each in rounds]),
            max(each[job]["peak"] for each in rounds),
            *np.array(rounds[0][job]["answer"]),
        )
        for job in jobs
    }


def _once(folder, job, python):
    print(f"  {job}", file=sys.stderr, flush=True)
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [str(python), str(HERE / "jobs.py"), str(folder), *job.split()]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
        lines = (line for line in child.stdout if line.startswith("{"))
        next(lines, None)
        first = time.perf_counter() - began
        report = next(lines, None)
    if child.returncode or report is None:
        raise SystemExit(f"The job {job!r} failed.")
    return json.loads(report) | {"first": first}


def econirl_python(folder):
    """The interpreter of econirl's own environment, which is made if need be."""
    python = Path(folder) / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "econirl==0.1.1"], check=True)
    return python


def write_data(source, folder, bus_states):
    """Both sides of a comparison read the same CSV file."""
    import seesjax as sj
    from seesjax.models.replications.multiple_equilibria import FIVE_FIRMS_TRUTH, five_firms

    # The peers were byte-compiled when they were installed. An editable install was not.
    compileall.compile_dir(Path(sj.__file__).parent, quiet=1)
    stores, sizes = sj.datasets.read_clubstores(source / "clubstores")
    np.save(folder / "sizes.npy", sizes)
    frames = {
        "jia": sj.datasets.read_jia(source / "jia2008" / "jia1997.csv"),
        "clubstores": stores,
        "monopoly": sj.simulate(sj.models.Monopoly(), {"theta": 1.0}, 1000),
        "five-firms": sj.simulate(five_firms(), FIVE_FIRMS_TRUTH, 6400),
    }
    for states in bus_states:
        frames[f"bus{states}"] = sj.datasets.read_rust(
            source / "rust1987", (4,), BUS_MILES / states
        )
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
