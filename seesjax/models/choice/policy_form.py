"""Dynamic choice in terms of choice probabilities, as pseudo-likelihoods need it."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from seesjax import FiniteModel, Parameter
from seesjax.extend import Data, Row, Theta, scalars
from seesjax.models import markov
from seesjax.models.choice import bellman
from seesjax.sieves import Sieve

if TYPE_CHECKING:
    from seesjax.models.choice.dynamic_choice import DynamicChoice


class PolicyForm(FiniteModel):
    """The same model with p as each action's advantage over action 0, shape (cells, actions − 1).

    Ψ is a step of policy iteration. Its derivative in p is zero at the solution, which is why
    NPL then equals the MLE. An action that is ruled out enters p with a utility of 0.
    """

    model: "DynamicChoice"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return scalars(self.model)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.model.covariates

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.model.outcomes

    def defines(self, method: str) -> bool:
        return (self.model.defines if method == "solve_exactly" else super().defines)(method)

    def psi(self, p: Array, theta: Theta) -> Array:
        model, law = self.model, self.model.transitions
        utility, discount = model._payoffs(theta), model.discount_at(theta)
        log_policy = self._log_policy(p, theta)
        policy = jnp.exp(log_policy)
        flows = jnp.sum(policy * (utility - log_policy), axis=-2)

        def step(values: Array) -> Array:
            return jnp.sum(policy * law.expect(values[:, 0]), axis=0)[:, None]

        def value(period: Array, future: Array) -> Array:
            return flows[period] + jnp.sum(policy[period] * future, axis=0)

        if model.horizon is None:
            values = markov.relative_values(flows[:, None], discount, law.matrix(policy), step)
        else:
            values = bellman.induct(law, discount, model._terminal(theta), model.horizon, value)
        return self._response(values.ravel(), theta)

    def solve_exactly(self, theta: Theta) -> Array:
        return self._response(self.model.solve_exactly(theta), theta)

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        log_policy = self._log_policy(p, theta).swapaxes(-1, -2).reshape(len(p), -1)
        return row["chosen"] @ log_policy[self.model._cell(row)]

    def guess(self, theta: Theta) -> Array:
        return self._response(self.model.guess(theta), theta)

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        return self.model.tally(data, weights)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Each cell's shares, drawn a little towards those of the whole sample."""
        model = self.model
        by_cell = data | {"state": model._cell(data)}
        counts, visits = markov.count_by_state(by_cell, weights, model._n_cells)
        overall = markov.shrink(counts.sum(axis=0), visits.sum(), 1 / model.n_actions)
        return _advantages(jnp.log(markov.shrink(counts, visits[:, None], overall[None])).T)

    def start(self, data: Data, weights: Array) -> Array:
        return self.model.start(data, weights)

    def sieve(self) -> Sieve:
        return self.model.sieve()

    def sieve_inputs(self) -> Array | None:
        return self.model.sieve_inputs()

    def domain(self) -> tuple[Any, Any] | None:
        return self.model.domain()

    def _response(self, values: Array, theta: Theta) -> Array:
        utility = self.model._payoffs(theta)
        now = jnp.where(bellman.allowed(utility), utility, 0.0)
        return _advantages(now + self.model.discount_at(theta) * self.model._ahead(values, theta))

    def _log_policy(self, p: Array, theta: Theta) -> Array:
        utility = self.model._payoffs(theta)
        by_state = jnp.pad(p, ((0, 0), (1, 0))).reshape(*self.model._periods, -1, p.shape[1] + 1)
        values = jnp.where(bellman.allowed(utility), by_state.swapaxes(-1, -2), bellman.RULED_OUT)
        return bellman.log_policy(values)


def _advantages(values: Array) -> Array:
    gains = values[..., 1:, :] - values[..., :1, :]
    return gains.swapaxes(-1, -2).reshape(-1, gains.shape[-2])
