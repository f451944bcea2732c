"""Models and samples that many tests share. Equal shapes let them share compiled programs too."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import seesjax as sj
from seesjax._jax import compiling
from seesjax.fitting import drivers

SIZE_MOVES = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1)) + np.diag([0.8, 0.6, 0.6, 0.6, 0.8])
STORE_TRUTH = {
    "fc:active1": -1.9,
    "fc:active2": -1.7,
    "fc:active3": -1.5,
    "size": 0.7,
    "competition": 1.0,
    "entry_cost": 1.0,
}


def entry_game(market="pop + spc + urban", **options):
    players = {"walmart": "dbenton + southern", "kmart": "midwest"}
    return sj.models.EntryGame(players, market, **options)


def store_game(size_transition=SIZE_MOVES):
    active = ["active1", "active2", "active3"]
    return sj.models.DynamicEntryGame(active, [f"l{x}" for x in active], "pop", size_transition)


@functools.cache
def sample(name):
    """A model, a simulated sample with as many rows as the real one, and the true values."""
    if name == "entry":
        counties = sj.datasets.simulated_counties()
        return entry_game(), counties, counties.attrs["parameters"]
    model, truth, rows = {
        "monopoly": (sj.models.Monopoly(), {"theta": 1.0}, 1000),
        "bus": (sj.models.BusEngine(), {"RC": 6.0, "theta11": 8.0}, 4292),
        "stores": (store_game(), STORE_TRUTH, 19_320),
        "miles": (sj.models.ContinuousBusEngine(), {"RC": 6.0, "theta11": 8.0}, 2000),
    }[name]
    return model, sj.simulate(model, truth, rows, seed=1), truth


def gap(result, exact):
    """The largest distance between two estimates, in the second's standard errors."""
    assert result.converged and exact.converged
    return ((result.params - exact.params) / exact.std_errors).abs().max(skipna=False)


class Regression(sj.SeparableModel):
    """p = a + b·x + c·z in disguise, so that least squares gives the right answers."""

    parameters: ClassVar = tuple(map(sj.Parameter, "abc"))
    covariates: ClassVar = ("x", "z")
    outcomes: ClassVar = ("y",)

    def psi(self, p, theta, row):
        return (p + theta["a"] + theta["b"] * row["x"] + theta["c"] * row["z"]) / 2

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 2


def regression_data(rows=200, seed=0):
    x, z, noise = np.random.default_rng(seed).standard_normal((3, rows))
    return {"x": x, "z": z, "y": 1 + 2 * x - z + noise}


class Peers(sj.SeparableModel):
    """People join with probability F(a·x + b·p). For b far below −4, iterating Ψ cycles."""

    parameters: ClassVar = (sj.Parameter("a"), sj.Parameter("b"))
    covariates: ClassVar = ("x",)
    outcomes: ClassVar = ("y",)

    def psi(self, p, theta, row):
        return theta["a"] * row["x"] + theta["b"] * jax.nn.sigmoid(p)

    def loglik(self, p, theta, row):
        return row["y"] * p - jnp.logaddexp(0, p)

    def draw_covariates(self, key, n):
        return {"x": jax.random.uniform(key, (n,), minval=-2, maxval=12)}

    def draw_outcomes(self, key, p, theta, data):
        return {"y": jax.random.bernoulli(key, jax.nn.sigmoid(p))}


def resampled_weights(units, replications, seed):
    """The counts that every release has drawn from this seed, in runs of 16."""
    generator, count = np.random.default_rng(seed), units.max() + 1
    for _ in range(0, replications, 16):
        picks = generator.integers(count, size=(16, count))
        yield np.array([np.bincount(row, minlength=count)[units] for row in picks], dtype=float)


def count_programs(monkeypatch):
    """A list that gains the name of each program compiled from now on. No repeats are fused."""
    names, run = [], compiling.Code.run

    def counted(code, arrays):
        if not code._has_run and code._alone[2] is not None:
            names.append(code.name)
        return run(code, arrays)

    monkeypatch.setattr(compiling.Code, "run", counted)
    monkeypatch.setattr(drivers, "_share_of_fusing", lambda usage: 0.0)
    monkeypatch.setattr(drivers, "_spent", type(drivers._spent)())
    return names
