"""A monopolist facing logit demand, whose price is observed with error."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Parameter, SeparableModel
from seesjax.extend import Data, Row, Theta, require_between
from seesjax.sieves import BSpline, PenaltyPoints, Quadrature, Sieve


class Monopoly(SeparableModel):
    """The normalised price solves p·eᵖ = θx, and y = p + ε with standard normal ε.

    Simulated x is uniform on (0, `x_max`). A wider range gets a larger default sieve.
    """

    parameters: ClassVar = (Parameter("theta", start=1.0, lower=0.0),)
    covariates: ClassVar = ("x",)
    outcomes: ClassVar = ("y",)

    x_max: float = 1.0

    def __check_init__(self) -> None:
        require_between(self.x_max, 0, math.inf, "x_max")

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        return theta["theta"] * row["x"] * jnp.exp(-p)

    def residual(self, p: Array, theta: Theta, row: Row) -> Array:
        return p * jnp.exp(p) - theta["theta"] * row["x"]

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return -0.5 * jnp.square(row["y"] - p) - 0.5 * math.log(2 * math.pi)

    def start(self, data: Data, weights: Array) -> Array:
        price = jnp.maximum(jnp.average(data["y"], weights=weights), 0.01)
        return (price * jnp.exp(price) / jnp.average(data["x"], weights=weights))[None]

    def check(self, data: Data, free: np.ndarray) -> None:
        if data["x"].min() < 0:
            raise DataError("Column 'x' has negative values, but quality is log x.")

    def sieve(self) -> Sieve:
        return BSpline(min(3 + math.ceil(3 * max(self.x_max, 1)), 40))

    def penalty_points(self) -> PenaltyPoints:
        return Quadrature()

    def measurement(self, row: Row) -> Array:
        return row["y"]

    def invert(self, p: Array, row: Row) -> Array:
        return (p * jnp.exp(p) / row["x"])[None]

    def draw_covariates(self, key: Array, n: int) -> Data:
        return {"x": jax.random.uniform(key, (n,), maxval=self.x_max)}

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        return {"y": p + jax.random.normal(key, p.shape)}

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        return {"y": p}
