"""How many Newton steps a wide batch wastes in waiting for its slowest replication.

    python -m benchmarks.batches [--replications 256]

A study batches only the first attempt, which gives up early, and runs remedies one by one. The
other column is what the batch would waste if that attempt were as patient as a last one.
"""

import argparse
import dataclasses

import jax
import numpy as np
import pandas as pd

import seesjax as sj
from seesjax._jax.compiling import compiled
from seesjax.estimators.attempt import Effort
from seesjax.fitting.pure import run
from seesjax.model.options import Options
from seesjax.models.replications.multiple_equilibria import DUOPOLY_TRUTH, duopoly
from tests import families

DESIGNS = {
    "Monopoly": families.monopoly,
    "Entry game": families.entry,
    "Duopoly, equilibrium 3": lambda: {"model": duopoly(3), "params": DUOPOLY_TRUTH, "n": 4000},
}


@compiled
def count_steps(model, samples, attempt, options):
    def one(data):
        path = run(model, data, attempt, options).path
        return path.steps * path.used

    return jax.lax.map(one, samples)


def waste(design, replications):
    """Lanes wait for each other at every ω."""
    frames = (sj.simulate(**design, seed=seed) for seed in range(replications))
    models, samples = zip(*(sj.prepare(design["model"], x) for x in frames), strict=True)
    model, stacked = models[0], jax.tree.map(lambda *x: np.stack(x), *samples)
    first = next(sj.SEES().attempts(model, samples[0])).attempt
    patient = dataclasses.replace(first, effort=Effort(sj.SEES().max_steps))
    row = {}
    for name, attempt in {"": first, " if patient": patient}.items():
        steps = np.asarray(count_steps(model, stacked, attempt, Options.build(model)))
        needed, taken = steps.sum(axis=1).mean(), steps.max(axis=0).sum()
        row |= {f"mean steps{name}": needed, f"wasted{name}": taken - needed}
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=256)
    count = parser.parse_args().replications
    rows = {name: waste(design(), count) for name, design in DESIGNS.items()}
    print(pd.DataFrame(rows).T.round(1).to_string())
