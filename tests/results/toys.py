"""Small models whose answers are known in closed form."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

import seesjax as sj


def normal_loglik(error):
    return -0.5 * error**2 - 0.5 * math.log(2 * math.pi)


class Linear(sj.SeparableModel):
    """A regression with unit variance, written as a fixed point."""

    covariates: tuple[str, ...] = eqx.field(static=True, default=("x", "z"))
    outcomes: ClassVar = ("y",)

    @property
    def parameters(self):
        return tuple(sj.Parameter(name) for name in ("const", *self.covariates))

    def psi(self, p, theta, row):
        return (p + theta["const"] + sum(theta[name] * row[name] for name in self.covariates)) / 2

    def loglik(self, p, theta, row):
        return normal_loglik(row["y"] - p)


class Root(sj.SeparableModel):
    """p = ±√(θx): two equilibria where x > 0, and none where x < 0."""

    parameters: ClassVar = (sj.Parameter("theta", start=1.0, lower=0.0),)
    covariates: ClassVar = ("x", "side")
    outcomes: ClassVar = ("y",)

    def residual(self, p, theta, row):
        return p**2 - theta["theta"] * row["x"]

    def guess(self, theta, row):
        return row["side"]

    def loglik(self, p, theta, row):
        return normal_loglik(row["y"] - p)

    def predict(self, p, theta, row):
        return {"root": p, "absolute": jnp.abs(p)}


class Roots(sj.FiniteModel):
    """p(s) = ±√(θ·scale·(s + 1)) in three states. The scale is calibrated on the data."""

    parameters: ClassVar = (sj.Parameter("theta", start=1.0, lower=0.0),)
    covariates: ClassVar = ("state",)
    outcomes: ClassVar = ("y",)
    scale: float = 1.0

    def encode_covariates(self, frame):
        return {"state": frame.integer("state", 0, 2)}

    def calibrate(self, data, weights):
        return Roots(jnp.average(data["state"], weights=weights))

    def residual(self, p, theta):
        return p**2 - theta["theta"] * self.scale * jnp.arange(1.0, 4.0)

    def guess(self, theta):
        return jnp.ones(3)

    def frequencies(self, data, weights):
        return jnp.full(3, jnp.average(data["y"], weights=weights))

    def loglik(self, p, theta, row):
        return normal_loglik(row["y"] - p[row["state"]])

    def predict(self, p, theta, row):
        return {"y": p[row["state"]]}

    def draw_outcomes(self, key, p, theta, data):
        return {"y": p[data["state"]] + jax.random.normal(key, data["state"].shape)}


class Halving(sj.ContinuousModel):
    """p(x) = θx + p(x / 2) / 2, so p(x) = 4θx / 3."""

    parameters: ClassVar = (sj.Parameter("theta"),)
    covariates: ClassVar = ("x",)
    outcomes: ClassVar = ("y",)

    def domain(self):
        return 0.0, 1.0

    def psi(self, p, theta, state):
        return theta["theta"] * state[0] + p(state / 2) / 2

    def loglik(self, p, theta, row):
        return normal_loglik(row["y"] - p(self.state(row)))
