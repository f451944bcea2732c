"""Small models and helpers that the tests, and the processes they start, share."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.io.archive import read_archive

TRUTH = {"level": 0.5, "slope": 1.0}
ROWS = 50
REPLICATIONS = 100


class Spillover(sj.SeparableModel):
    """p = level + slope·x + p/2 and y = p + noise, so the MLE is least squares of y/2 on x.

    A sample whose first x equals `poison` gets a NaN outcome.
    """

    poison: np.ndarray = eqx.field(default=-1.0, converter=np.asarray)
    parameters = (sj.Parameter("level"), sj.Parameter("slope"))
    covariates = ("x",)
    outcomes = ("y",)

    def psi(self, p, theta, row):
        return theta["level"] + theta["slope"] * row["x"] + p / 2

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 2

    def draw_covariates(self, key, n):
        return {"x": jax.random.uniform(key, (n,))}

    def draw_outcomes(self, key, p, theta, data):
        y = p + jax.random.normal(key, p.shape)
        return {"y": y.at[0].set(jnp.where(data["x"][0] == self.poison, jnp.nan, y[0]))}


class Ring(sj.FiniteModel):
    """Each state's index depends on its neighbour's. Solving it takes dense factorisations."""

    states: int = 109
    parameters = (sj.Parameter("level"), sj.Parameter("slope"))
    covariates = ("state",)
    outcomes = ("y",)

    def guess(self, theta):
        return jnp.zeros(self.states)

    def psi(self, p, theta):
        position = jnp.linspace(-1, 1, self.states)
        return theta["level"] + theta["slope"] * position - jax.nn.sigmoid(jnp.roll(p, 1))

    def loglik(self, p, theta, row):
        return jax.nn.log_sigmoid((2 * row["y"] - 1) * p[row["state"].astype(int)])

    def frequencies(self, data, weights):
        def total(values):
            return jnp.zeros(self.states).at[data["state"].astype(int)].add(weights * values) + 1

        return jnp.log(total(data["y"]) / total(1 - data["y"]))

    def draw_states(self, key, n, p, theta):
        return {"state": jax.random.randint(key, (n,), 0, self.states)}

    def draw_outcomes(self, key, p, theta, data):
        return {"y": jax.random.bernoulli(key, jax.nn.sigmoid(p[data["state"]])).astype(float)}


def run_study(model=None, params=TRUTH, **changes):
    settings = {"n": ROWS, "estimators": {"MLE": sj.MLE()}, "replications": REPLICATIONS}
    return sj.monte_carlo(model or Spillover(), params, **(settings | changes))


def assert_same_estimates(study, other):
    pd.testing.assert_frame_equal(study.estimates, other.estimates, rtol=0, atol=1e-8)


def chunk_files(folder):
    """Each chunk, with what would change if it were written again."""
    files = {path.name: path.stat() for path in folder.glob("*.chunk")}
    return {name: (stat.st_ino, stat.st_mtime_ns) for name, stat in files.items()}


def wait_until(condition, *processes):
    """Polls seldom, since the processes that are watched may share this core."""
    deadline = time.monotonic() + 120
    while not condition():
        assert all(process.is_alive() for process in processes)
        assert time.monotonic() < deadline
        time.sleep(0.02)


def stored_replications(folder):
    """Every replication number in the chunk files, repeats included."""
    chunks = (read_archive(path)[2] for path in folder.glob("*.chunk"))
    return sorted(int(number) for chunk in chunks for number in chunk["replication"])
