"""Models whose equilibrium is a table over finite states."""

import abc

import jax.numpy as jnp
from jax import Array

from seesjax.model.base import Data, Model, Row, default, missing
from seesjax.model.parameters import Theta


class FiniteModel(Model):
    """`p` is a table whose first axis runs over finitely many states, coupled by Ψ."""

    # The economics

    @default
    def psi(self, p: Array, theta: Theta) -> Array:
        """Ψ(p, θ) at every state."""
        raise missing(self, "psi", "this estimator")

    @default
    def residual(self, p: Array, theta: Theta) -> Array:
        """What the penalty squares: zero in equilibrium, and shaped like `p`."""
        return p - self.psi(p, theta)

    @abc.abstractmethod
    def guess(self, theta: Theta) -> Array:
        """A first guess of the table. It sets its shape, and the equilibrium to simulate."""

    @default
    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole table."""
        raise missing(self, "loglik", "this estimator")

    @default
    def moments(self, p: Array, theta: Theta, row: Row) -> Array:
        """In place of `loglik`: a vector of one row's moments, whose mean is 0 at the true θ."""
        raise missing(self, "moments", "this estimator")

    # Simulation and prediction

    @default
    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        """Draw the covariates of `n` rows, given the equilibrium."""
        raise missing(self, "draw_states", "simulation without `covariates=`")

    @default
    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as numbers or arrays by name."""
        raise missing(self, "predict", "a counterfactual")

    @default
    def long_run(self, p: Array, theta: Theta, data: Data, weights: Array) -> Row:
        """Means by name in the steady state that is reached from the rows of `data`."""
        raise missing(self, "long_run", "a steady state")

    # Hints to the solver, which no model needs

    @default
    def can_list_states(self) -> bool:
        """If not, no table is ever formed, and `sieve_form()` stands in for the model."""
        return True

    @default
    def solve_exactly(self, theta: Theta) -> Array:
        """The only equilibrium, by differentiable means of the model's own, such as induction.

        It replaces Newton's method, so the table may have millions of elements.
        """
        raise missing(self, "solve_exactly", "a solution without Newton's method")

    @default
    def at_resolution(self, level: int, data: Data) -> "FiniteModel | None":
        """For a `solve_exactly` that approximates, as by quadrature: the model at this level.

        Levels grow finer from 0, and are None once they cost too much; 0 and 1 must exist. A fit
        checks each level against the next. Only the shapes of `data` may be read.
        """
        raise missing(self, "at_resolution", "a fit that refines the model's own solution")

    @default
    def reach(self, theta: Theta, data: Data, weights: Array) -> Array:
        """The furthest that each parameter may move in one step of such a fit."""
        return jnp.full(len(theta.vector), jnp.inf)

    @default
    def barrier(self, theta: Theta) -> Array:
        """What such a fit takes off ℓ: 0, but rising near an edge that bounds cannot describe."""
        return jnp.zeros(())

    @default
    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        """Fewer rows, and their weights, that have the same total log-likelihood."""
        return data, weights

    @default
    def frequencies(self, data: Data, weights: Array) -> Array:
        """The table estimated from the data alone. If written, estimation starts here."""
        raise missing(self, "frequencies", "a first stage of frequencies")

    @default
    def sieve_inputs(self) -> Array | None:
        """The states' coordinates, shape (S, D); None numbers them from 0."""
        return None
