"""What every dynamic game shares: its equilibrium, likelihood and simulation."""

import abc
import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import ModelError
from seesjax.extend import (
    Data,
    Expansion,
    Frame,
    Model,
    Row,
    Theta,
    Values,
    compiled,
    equilibrium,
    pseudo_likelihood_start,
    scalars,
    theta_vector,
)
from seesjax.models import markov
from seesjax.models.games import first_stage
from seesjax.models.games.features import GameFeatures
from seesjax.models.games.reading import GameData
from seesjax.models.games.rules import indicators
from seesjax.models.games.sampled import SampledGame
from seesjax.models.games.table import Play, damped_responses

# A best response on the table is cubic in the states, and holds a payoff for every profile in each.
_MOST_STATES = 3000
_MOST_PAYOFFS = 50_000_000
# A subclass that rewrites one of these takes p for a table.
_TABLE_METHODS = ("psi", "residual", "loglik", "moments", "sieve", "draw_outcomes", "draw_next")

Equilibrium = Array | Expansion


class Game(GameData):
    """Firms act at once, with private shocks. p is a table of their indices, or else a sieve."""

    @abc.abstractmethod
    def _label_chances(self, chances: Array) -> Row:
        """One state's chances, shape (actions, firms), by name."""

    def probabilities(self, params: Values, data: Any = None) -> pd.DataFrame:
        """The probabilities of the firms' choices, in the simulated equilibrium.

        They are given for the rows of `data`, or by default for every state.
        """
        game, index = self, None
        if data is not None:
            frame = Frame(data)
            game, index = self.bind(frame), frame.index
            states = game.encode_covariates(frame)
        elif self.can_list_states():
            states = {"state": np.arange(self.n_states)}
            index = pd.MultiIndex.from_frame(pd.DataFrame(self._state_columns(states)))
        else:
            raise ModelError(f"{SampledGame(self).describe_states()}. Give the states as `data`.")
        chances, found = _probabilities(game, theta_vector(game, params), states)
        if not found:
            raise ModelError(
                f"No equilibrium was found at {dict(params)}. Give nearer probabilities as "
                "`equilibrium=`."
            )
        return pd.DataFrame({name: np.array(column) for name, column in chances.items()}, index)

    def psi(self, p: Array, theta: Theta) -> Array:
        """The best response, when every firm follows `p` from the next period on."""
        return Play(self.rules, p).best_response(theta, self.discount_at(theta))

    def guess(self, theta: Theta) -> Array:
        return damped_responses(self.rules, theta, self.discount_at(theta))

    def loglik(self, p: Equilibrium, theta: Theta, row: Row) -> Array:
        return jnp.sum(self.rules.shares(row["chosen"]) * self._log_chances(p, row))

    def draw_states(self, key: Array, n: int, p: Equilibrium, theta: Theta) -> Data:
        if isinstance(p, Expansion):
            return p.model.draw_states(key, n, p, theta)
        return {"state": markov.draw_steady_states(key, n, Play(self.rules, p).matrix())}

    def draw_outcomes(self, key: Array, p: Equilibrium, theta: Theta, data: Data) -> Data:
        logs = jax.vmap(lambda row: self._log_chances(p, row))(data)
        if self.rules.actions == 2:
            return {"chosen": jax.random.bernoulli(key, jnp.exp(logs[:, 1]))}
        chosen = indicators(jax.random.categorical(key, logs, axis=1), self.rules.actions)
        return {"chosen": chosen[:, 1:].reshape(len(logs), -1)}

    def draw_next(self, key: Array, p: Equilibrium, theta: Theta, data: Data) -> Data:
        rules, (size_key, level_key) = self.rules, jax.random.split(key)
        at = rules.situation(data)
        chances = jax.vmap(rules.next_levels)(rules.shares(data["chosen"].astype(float)), at)
        levels = markov.draw_rows(level_key, chances.mT.reshape(-1, rules.levels))
        size = markov.draw_rows(size_key, jnp.asarray(rules.size_moves)[at.size])
        return {"state": rules.state(size, levels.reshape(at.levels.shape))}

    def predict(self, p: Equilibrium, theta: Theta, row: Row) -> Row:
        return self._label_chances(jnp.exp(self._log_chances(p, row)))

    def long_run(self, p: Equilibrium, theta: Theta, data: Data, weights: Array) -> Row:
        """The `total` of the firms' own states, its `turnover` in a period, and each firm's."""
        rules = self.rules
        if isinstance(p, Expansion):
            states, masses = SampledGame(self).steady_state(p, theta, data, weights)
        else:
            first = jax.ops.segment_sum(weights, data["state"], rules.states)
            states, masses = {"state": jnp.arange(rules.states)}, Play(rules, p).steady_state(first)
        values = jnp.asarray(self._level_values, dtype=float)

        def measure(state: Row) -> Array:
            at = rules.situation(state)
            following = rules.next_levels(jnp.exp(self._log_chances(p, state)), at)
            own = values[at.levels]
            turnover = jnp.sum(following * jnp.abs(values[:, None] - own))
            return jnp.append(jnp.array([own.sum(), turnover]), own)

        names = ("total", "turnover", *self._firm_names)
        return dict(zip(names, masses @ jax.vmap(measure)(states), strict=True))

    def can_list_states(self) -> bool:
        rules = self.rules
        payoffs = rules.states * rules.actions**rules.firms * rules.firms
        small = rules.states <= _MOST_STATES and payoffs <= _MOST_PAYOFFS
        return small and not self.market_covariates

    def sieve_form(self) -> Model:
        """The sieve, unless the table is barely larger."""
        rules, sampled = self.rules, SampledGame(self)
        if self.market_covariates and self.market_range is None:
            raise ModelError(
                "Give `market_range`, or data from which to learn it as `covariates=`."
            )
        if not self.can_list_states():
            return sampled
        unknowns = rules.levels * GameFeatures(rules, None, sampled.sieve().degree).count
        own = any(getattr(type(self), name) is not getattr(Game, name) for name in _TABLE_METHODS)
        return self if own or 2 * unknowns > rules.states else sampled

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        return markov.tally_by_state(data, weights, self.n_states)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Each state's shares, drawn a little towards those for the same size and own state."""
        return first_stage.state_frequencies(self.rules, data, weights)

    def start(self, data: Data, weights: Array) -> Array:
        """The two-step estimate, or where that needs too large a table, one like it."""
        if not self.can_list_states():
            features = GameFeatures(self.rules, self.market_range, 1)
            return first_stage.rough_estimate(self, features, data, weights)
        theta = jnp.array([parameter.start for parameter in scalars(self)], dtype=float)
        return pseudo_likelihood_start(self, self.frequencies(data, weights), theta, data, weights)

    def _log_chances(self, p: Equilibrium, row: Row) -> Array:
        rules = self.rules
        if isinstance(p, Expansion):
            index = SampledGame(self).index(p, row)
        else:
            index = p[row["state"]].reshape(-1, rules.firms)
        return rules.log_chances(index, rules.allowed(rules.situation(row)))


@compiled
def _probabilities(game: Game, theta: Array, states: Data) -> tuple[Row, Array]:
    p, found = equilibrium(game, theta, states)

    def one(row: Row) -> Row:
        # JAX would sort the keys of a plain dict.
        return collections.OrderedDict(game._label_chances(jnp.exp(game._log_chances(p, row))))

    return jax.vmap(one)(states), found
