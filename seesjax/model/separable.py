"""Models in which each row has its own equilibrium."""

import jax.numpy as jnp
from jax import Array

from seesjax.model.base import Data, Model, Row, by_element, default, missing
from seesjax.model.parameters import Theta


class SeparableModel(Model):
    """Each row has its own small equilibrium `p`, a scalar or a vector."""

    # The economics

    @default
    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        """Ψ(p, θ) in one row."""
        raise missing(self, "psi", "this estimator")

    @default
    def residual(self, p: Array, theta: Theta, row: Row) -> Array:
        """What the penalty squares: zero in equilibrium, and shaped like `p`."""
        return p - self.psi(p, theta, row)

    @default
    def guess(self, theta: Theta, row: Row) -> Array:
        """A first guess of `p` from the row's covariates. It sets the shape of `p`."""
        return jnp.zeros(())

    @default
    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row."""
        raise missing(self, "loglik", "this estimator")

    @default
    def moments(self, p: Array, theta: Theta, row: Row) -> Array:
        """In place of `loglik`: a vector of one row's moments, whose mean is 0 at the true θ."""
        raise missing(self, "moments", "this estimator")

    # Simulation and prediction

    @default
    def draw_covariates(self, key: Array, n: int) -> Data:
        """Draw the covariates of `n` rows."""
        raise missing(self, "draw_covariates", "simulation without `covariates=`")

    @default
    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as numbers or arrays by name."""
        return by_element(p)

    # Hints to the solver, which no model needs

    @default
    def sieve_inputs(self, theta: Theta, row: Row) -> Array:
        """Where the sieve is read.

        Shape (D,) gives each element of `p` its own function of these D inputs. Shape (J, D)
        gives the J elements one function, read at J points.
        """
        return jnp.hstack([row[name] for name in self.covariates])

    @default
    def offset(self, theta: Theta, row: Row) -> Array | None:
        """A known part of `p`. A sieve fits the rest, from zero; the exact table ignores it."""
        return None

    @default
    def measurement(self, row: Row) -> Array:
        """An outcome whose mean, given the covariates, is `p`. A kernel first stage smooths it."""
        raise missing(self, "measurement", "a kernel first stage")

    @default
    def invert(self, p: Array, row: Row) -> Array:
        """The vector θ at which `p` is this row's equilibrium, for the plug-in estimator."""
        raise missing(self, "invert", "the plug-in estimator")
