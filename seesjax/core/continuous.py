"""Models whose equilibrium is a function of a continuous state."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.model import Data, Model, Row, by_element, default, missing
from seesjax.core.parameters import Theta
from seesjax.errors import DataError
from seesjax.sieves import BSpline, Halton, PenaltyPoints, Quadrature, Sieve
from seesjax.sieves.polynomial import polynomial_within

Function = Callable[[Array], Array]
"""p as a function of one continuous state."""


class ContinuousModel(Model):
    """`p` is a function of a continuous state of shape (D,), coupled by Ψ."""

    # The economics

    @abc.abstractmethod
    def domain(self) -> tuple[Any, Any]:
        """Lower and upper limits of the state."""

    @default
    def state(self, row: Row) -> Array:
        """The state that a row is in."""
        return jnp.stack([row[name] for name in self.covariates])

    @default
    def psi(self, p: Function, theta: Theta, state: Array) -> Array:
        """Ψ(p, θ) at one state."""
        raise missing(self, "psi", "this estimator")

    @default
    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        """What the penalty squares at one state: zero in equilibrium."""
        return p(state) - self.psi(p, theta, state)

    @default
    def guess(self, theta: Theta, state: Array) -> Array:
        """A first guess of `p` at one state. It sets the shape of `p`."""
        return jnp.zeros(())

    @default
    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole function."""
        raise missing(self, "loglik", "this estimator")

    @default
    def moments(self, p: Function, theta: Theta, row: Row) -> Array:
        """In place of `loglik`: a vector of one row's moments, whose mean is 0 at the true θ."""
        raise missing(self, "moments", "this estimator")

    # Simulation and prediction

    @default
    def draw_states(self, key: Array, n: int, p: Function, theta: Theta) -> Data:
        """Draw the covariates of `n` rows, given the equilibrium."""
        raise missing(self, "draw_states", "simulation without `covariates=`")

    @default
    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as scalars by name."""
        return by_element(p(self.state(row)))

    # Hints to the solver, which no model needs

    @default
    def sieve(self) -> Sieve:
        dimensions = state_dimensions(self)
        splines = {1: BSpline(12), 2: BSpline(8)}
        return splines.get(dimensions) or polynomial_within(130, dimensions)

    @default
    def penalty_points(self) -> PenaltyPoints:
        return Quadrature() if state_dimensions(self) == 1 else Halton()

    # Reading data, on the host

    @default
    def check(self, data: Data, free: np.ndarray) -> None:
        states = np.reshape(jax.vmap(self.state)(data), (-1, state_dimensions(self)))
        lower, upper = (np.asarray(limit, dtype=float) for limit in self.domain())
        outside = ((states < lower) | (states > upper)).any(axis=1)
        if outside.any():
            raise DataError(
                f"{outside.sum()} row(s) have a state outside the model's domain, {lower} to "
                f"{upper}. The first is {states[outside][0]}, at position {outside.argmax()}."
            )


def state_dimensions(model: ContinuousModel) -> int:
    """How many elements the state has. A model that writes `state` shows that by its `domain`."""
    if model.defines("state"):
        return max(jnp.asarray(limit).size for limit in model.domain())
    return len(model.covariates)
