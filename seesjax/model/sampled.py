"""Models with too many states to list, whose equilibrium is imposed on a sample of them."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.model.base import Data, Model, Row, by_element, default, missing
from seesjax.model.parameters import Theta
from seesjax.sieves import Features, Sieve

BURN_IN = 300
"""Periods after which a simulated state is taken to come from the steady state."""


@dataclasses.dataclass(frozen=True)
class Expansion:
    """p as a function of one state. `coefficients` has an axis for the features before p's own."""

    model: "SampledModel"
    degree: int
    coefficients: Array

    def __call__(self, state: Row) -> Array:
        return self.at(self.model.features(state, self.degree))

    def at(self, features: Array) -> Array:
        """p at these features. Since p is linear in them, their expectation gives p's."""
        return jnp.tensordot(features, self.coefficients, 1)


class SampledModel(Model):
    """`p` is a function of a state that has too many values to list, coupled by Ψ.

    A state is a row of encoded covariates. p is a linear combination of the model's `features`,
    and Ψ is imposed at observed states, at those that follow by `draw_outcomes` and `draw_next`,
    and at some from `draw_anywhere`.
    """

    # The economics

    @abc.abstractmethod
    def features(self, state: Row, degree: int) -> Array:
        """A vector of functions of one state, which grows with `degree`. It may be collinear."""

    @abc.abstractmethod
    def psi(self, p: Expansion, theta: Theta, state: Row) -> Array:
        """Ψ(p, θ) at one state. It may call `p(state)`, or `p.at(expected_features)`."""

    @default
    def guess(self, theta: Theta, state: Row) -> Array:
        """A first guess of `p` at one state. It sets the shape of `p`."""
        return jnp.zeros(())

    @default
    def loglik(self, p: Expansion, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole function."""
        raise missing(self, "loglik", "this estimator")

    @default
    def moments(self, p: Expansion, theta: Theta, row: Row) -> Array:
        """In place of `loglik`: a vector of one row's moments, whose mean is 0 at the true θ."""
        raise missing(self, "moments", "this estimator")

    # Simulation and prediction

    @abc.abstractmethod
    def draw_anywhere(self, key: Array, n: int) -> Data:
        """Draw `n` states from all over the state space, likely or not."""

    @default
    def draw_states(self, key: Array, n: int, p: Expansion, theta: Theta) -> Data:
        """Draw the covariates of `n` rows; by default from the steady state."""
        first, later = jax.random.split(key)
        return walk(self, later, p, theta, self.draw_anywhere(first, n), BURN_IN)

    @default
    def predict(self, p: Expansion, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as numbers or arrays by name."""
        return by_element(p(row))

    @default
    def long_run(self, p: Expansion, theta: Theta, data: Data, weights: Array) -> Row:
        """Means by name in the steady state that is reached from the rows of `data`."""
        raise missing(self, "long_run", "a steady state")

    # Hints to the solver, which no model needs

    @default
    def sieve(self) -> Sieve:
        return Features()

    @default
    def relevance(self, state: Row) -> Array:
        """1 for the elements of p that are read at this state, else 0, over p's last axes."""
        return jnp.ones(())

    @default
    def shrinkage(self, degree: int) -> Array:
        """A ridge for each feature, in observed states. It steadies those that few states pin."""
        return jnp.zeros(())

    @default
    def frequencies(self, data: Data, weights: Array) -> Callable[[Row], Array]:
        """p estimated from the data alone, with NaN for elements that they do not reveal.

        Where there are several equilibria, this lets the data choose one.
        """
        raise missing(self, "frequencies", "a first stage of frequencies")

    @default
    def count_states(self) -> int | None:
        """How many states there are, if finite. No more are then sampled, as repeats are merged."""
        return None

    @default
    def describe_states(self) -> str:
        """Why there is no table, for messages."""
        return f"{type(self).__name__} has too many states to list"


def walk(
    model: SampledModel, key: Array, p: Expansion, theta: Theta, states: Data, periods: int | Array
) -> Data:
    """The states after some `periods` of play: one number, or one for each state."""
    periods = jnp.broadcast_to(periods, len(jax.tree.leaves(states)[0]))

    def step(period: Array, now: Data) -> Data:
        outcome_key, next_key = jax.random.split(jax.random.fold_in(key, period))
        rows = now | model.draw_outcomes(outcome_key, p, theta, now)
        moved = model.draw_next(next_key, p, theta, rows)
        return {
            name: jnp.where(period < periods, (now | moved)[name].T, old.T).T.astype(old.dtype)
            for name, old in now.items()
        }

    return lax.fori_loop(0, periods.max(), step, states)


def spread_picks(weights: Array, count: int, offset: float = 0.5) -> Array:
    """`count` positions, each about as often as its share of the weights, with no random draw."""
    totals = jnp.cumsum(weights)
    return jnp.searchsorted(totals, (jnp.arange(count) + offset) * totals[-1] / count)
