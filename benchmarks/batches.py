"""How many Newton steps the lanes of a wide batch spend, against those that they need.

    python -m benchmarks.batches [--replications 256]

A study runs in wide batches, as on a GPU, and every call is noted. Each replication's steps in
that call are then counted alone. A batch costs its width times the steps of its slowest lane, at
each ω. A replication needs the steps that its own attempts take, were none cut short.
"""

import argparse
import dataclasses
import os

import jax
import numpy as np
import pandas as pd

import seesjax as sj
from seesjax._jax.compiling import compiled
from seesjax.fitting.pure import run
from seesjax.models.replications.multiple_equilibria import DUOPOLY_TRUTH, duopoly
from seesjax.studies import runner
from tests import families

DESIGNS = {
    "Monopoly": families.monopoly,
    "Entry game": families.entry,
    "Duopoly, equilibrium 3": lambda: {"model": duopoly(3), "params": DUOPOLY_TRUTH, "n": 4000},
}


@compiled
def count_steps(job, rows, starts):
    def one(lane):
        data, sampling, _ = job.samples.sample(job.model, lane[0])
        options = dataclasses.replace(job.options, start=lane[1])
        path = run(job.model, data, job.attempts[0], options, sampling).path
        return path.steps * path.used

    return jax.lax.map(one, (rows, starts))


def steps(design, replications, wide):
    """The lane-steps of a study, and the programs that it launches."""
    calls, usual = [], runner._Program.run
    os.environ["SEESJAX_WIDE"] = str(int(wide))

    def noted(program, numbers, starts, stopped):
        calls.append((program, numbers, starts))
        return usual(program, numbers, starts, stopped)

    runner._Program.run = noted
    sj.monte_carlo(
        **design, estimators=sj.SEES(), replications=replications, chunk_size=replications
    )
    runner._Program.run, total = usual, 0
    for program, numbers, starts in calls:
        job, width = program._job, program.lanes if wide else 1
        starts = np.tile(job.options.start, (len(numbers), 1)) if starts is None else starts
        taken = np.asarray(count_steps(job, program._samples.inputs(numbers), starts))
        total += sum(width * taken[k : k + width].max(0).sum() for k in range(0, len(taken), width))
    return total, len(calls)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=256)
    count, rows = parser.parse_args().replications, {}
    for name, design in DESIGNS.items():
        (spent, launches), (needed, _) = (steps(design(), count, wide) for wide in (True, False))
        rows[name] = {"needed": needed, "spent": spent, "ratio": spent / needed, "calls": launches}
    print(pd.DataFrame(rows).T.round(2).to_string())
