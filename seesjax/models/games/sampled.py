"""A game on a sieve, for when its states are too many to list."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax import Parameter, SampledModel
from seesjax.extend import BURN_IN, Data, Expansion, Row, Theta, linalg, spread_picks, walk
from seesjax.models.games.features import GameFeatures
from seesjax.models.games.first_stage import pooled_chances
from seesjax.models.games.payoffs import expected_payoffs
from seesjax.models.games.rules import add_up, indicators
from seesjax.models.games.table import RESTART
from seesjax.sieves import Features

# A firm's function for one of its levels is fitted only at the states where it is at that level.
_STATES_PER_FEATURE_AND_LEVEL = 8
# A first attempt takes the highest of these degrees that has no more than so many features.
_DEGREES, _FEATURES = (2, 3, 4, 5), 200
# Two firms that seldom enter hardly ever meet. Where no state tells, a rival is like any other.
_SHRINKAGE = 0.05
_LONG_RUN_MARKETS = 8192
_GOLDEN = (5**0.5 - 1) / 2
# Under 1, so that a few markets are quite empty or full.
_NEAREST = 0.8


class SampledGame(SampledModel):
    """p has shape (actions, own levels, firms): a firm's value, and then its index."""

    game: Any

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.game.parameters

    @property
    def names(self) -> tuple[str, ...]:
        return self.game.names

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.game.covariates

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.game.outcomes

    def defines(self, method: str) -> bool:
        return self.game.defines(method)

    def features(self, state: Row, degree: int) -> Array:
        return self._features(degree).at(self.game.rules.situation(state))

    def psi(self, p: Expansion, theta: Theta, state: Row) -> Array:
        rules = self.game.rules
        at = rules.situation(state)
        allowed = rules.allowed(at)
        chances = rules.chances(self.index(p, state), allowed)
        later = self._features(p.degree).continuation(
            p.coefficients[:, 0], at, rules.next_levels(chances, at)
        )
        values = expected_payoffs(rules, theta, chances, at, allowed)
        values += self.game.discount_at(theta) * rules.by_action(later, at)
        index = values[1:] - values[:1]
        both = jnp.concatenate([rules.worth(values, index, allowed)[None], index])
        return jnp.broadcast_to(both[:, None], p.coefficients.shape[1:])

    def index(self, p: Expansion, state: Row) -> Array:
        """Each firm's index, at its own level."""
        by_level = jnp.tensordot(self.features(state, p.degree), p.coefficients[:, 1:], 1)
        return add_up((by_level * self.relevance(state)).swapaxes(0, 1))

    def guess(self, theta: Theta, state: Row) -> Array:
        rules = self.game.rules
        return jnp.zeros((rules.actions, rules.levels, rules.firms))

    def loglik(self, p: Expansion, theta: Theta, row: Row) -> Array:
        return self.game.loglik(p, theta, row)

    def predict(self, p: Expansion, theta: Theta, row: Row) -> Row:
        return self.game.predict(p, theta, row)

    def score_unit(self, total: Array, theta: Theta, row: Row) -> Array:
        return self.game.score_unit(total, theta, row)

    def draw_anywhere(self, key: Array, n: int) -> Data:
        """Markets from empty to full, in which each size and each firm take turns.

        A firm that seldom enters still weighs entering an empty market. So it must be seen alone
        in a market of each size, and alone outside one, which independent draws would often miss.
        """
        rules, limits, keys = self.game.rules, self.game.market_range, jax.random.split(key, 3)
        turn, cell = jnp.divmod(jnp.arange(n), rules.sizes * rules.firms)
        firm, size = jnp.divmod(cell, rules.sizes)
        phases = jax.random.uniform(keys[0], (rules.sizes * rules.firms,))
        place = 2 * ((phases[cell] + _GOLDEN * turn) % 1) - 1
        # The distance from the nearer end is log-uniform. The firm is the first to leave that end.
        total = (rules.levels - 1) * rules.firms
        distance = jnp.floor(_NEAREST * ((total + 1) / 2 / _NEAREST) ** jnp.abs(place))
        queue = jax.random.uniform(keys[1], (n, total)).at[jnp.arange(n), firm].set(-1.0)
        moved = queue.argsort().argsort() < distance[:, None]
        steps = (moved ^ (place[:, None] > 0)).reshape(n, -1, rules.firms)
        states = {"state": rules.state(size, steps.sum(axis=1))}
        if limits is not None:
            shares = jax.random.uniform(keys[2], (n, len(limits)))
            states["market"] = limits[:, 0] + shares * (limits[:, 1] - limits[:, 0])
        return states

    def draw_outcomes(self, key: Array, p: Expansion, theta: Theta, data: Data) -> Data:
        return self.game.draw_outcomes(key, p, theta, data)

    def draw_next(self, key: Array, p: Expansion, theta: Theta, data: Data) -> Data:
        return self.game.draw_next(key, p, theta, data)

    def steady_state(
        self, p: Expansion, theta: Theta, data: Data, weights: Array
    ) -> tuple[Data, Array]:
        """States that play reaches from `data`, weighted so that no feature's mean moves.

        That takes out most of the noise of simulation, and makes the weights smooth in θ.
        """
        rules, features = self.game.rules, self._features(p.degree)
        picks = spread_picks(weights, _LONG_RUN_MARKETS)
        states: Data = {name: data[name][picks] for name in ("state", "market") if name in data}
        held = Expansion(self, p.degree, lax.stop_gradient(p.coefficients))
        states = walk(self, jax.random.key(0), held, lax.stop_gradient(theta), states, BURN_IN)

        def drift(state: Row) -> tuple[Array, Array]:
            at = rules.situation(state)
            chances = rules.chances(self.index(p, state), rules.allowed(at))
            return features.at(at), features.following(at, rules.next_levels(chances, at))

        now, later = jax.vmap(drift)(states)
        # Balance is linear in the features, so it is imposed on an orthonormal basis of them.
        root = _inverse_root(lax.stop_gradient(now.T @ now))
        now, later = now @ root, later @ root
        flows = (now - (1 - RESTART) * later).T
        even = jnp.full(len(now), 1 / len(now))
        matrix = flows @ now + jnp.diag(jnp.all(root == 0, axis=0))
        masses = even + now @ linalg.solve(matrix, (RESTART * now.T - flows) @ even)
        return states, masses / masses.sum()

    def sieve(self) -> Features:
        rules, limits = self.game.rules, self.game.market_range
        affordable = (
            k for k in _DEGREES[::-1] if GameFeatures(rules, limits, k).count <= _FEATURES
        )
        return Features(next(affordable, _DEGREES[0]), _STATES_PER_FEATURE_AND_LEVEL * rules.levels)

    def relevance(self, state: Row) -> Array:
        rules = self.game.rules
        return indicators(rules.situation(state).levels, rules.levels)

    def shrinkage(self, degree: int) -> Array:
        return jnp.asarray(_SHRINKAGE * self._features(degree).named)

    def frequencies(self, data: Data, weights: Array) -> Callable[[Row], Array]:
        rules = self.game.rules
        index = rules.index_of(pooled_chances(rules, data, weights)).swapaxes(1, 2)
        by_size = jnp.concatenate([jnp.full_like(index[:, :1], jnp.nan), index], axis=1)
        return lambda state: by_size[rules.situation(state).size]

    def count_states(self) -> int | None:
        return None if self.game.market_covariates else self.game.n_states

    def describe_states(self) -> str:
        game = self.game
        if game.market_covariates:
            return f"{type(game).__name__} has an equilibrium for each value of its covariates"
        return f"{type(game).__name__} has {game.n_states:,} states, too many to list"

    def _features(self, degree: int) -> GameFeatures:
        return GameFeatures(self.game.rules, self.game.market_range, degree)


def _inverse_root(gram: Array) -> Array:
    """R such that R'·gram·R is the identity, with columns of zeros for collinear directions."""
    scale = lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1.0))
    values, vectors = linalg.eigh(gram * jnp.outer(scale, scale))
    return scale[:, None] * vectors * jnp.where(values > 1e-7, lax.rsqrt(jnp.abs(values)), 0.0)
