"""A game as its solvers see it. For one state, arrays have the firms on their last axis."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import Row, Theta
from seesjax.models.shocks import log_probability

# A probability below e⁻⁴⁰ is lost in rounding, and a smaller one could not be divided by.
LOWEST_LOG_CHANCE = -40.0
_RULED_OUT = -1e9


class Situation(NamedTuple):
    """The positions of the market's size and of each firm's own level, and the covariates."""

    size: Array
    levels: Array
    market: Array | None


@dataclasses.dataclass(frozen=True)
class Rules:
    """Actions and levels are numbered from 0.

    States run over sizes, and within a size over the levels as digits, the first firm's highest.
    A firm's *index* is the advantage of each action over its first, shape (actions − 1, firms).

    Attributes:
        moves: Shape (levels, actions, next levels). A row of zeros rules the action out.
        payoff: Every firm's, from θ, every firm's action and a situation.
        closed_form: If known, the expected payoffs from θ, the chances and a situation.
        trial: A θ at which to learn which actions the payoff rules out.
    """

    firms: int
    moves: Any
    size_moves: Any
    shocks: str
    payoff: Callable[[Theta, Array, Situation], Array]
    closed_form: Callable[[Theta, Array, Situation], Array] | None
    trial: Theta

    @property
    def levels(self) -> int:
        return self.moves.shape[0]

    @property
    def actions(self) -> int:
        return self.moves.shape[1]

    @property
    def sizes(self) -> int:
        return len(self.size_moves)

    @property
    def states(self) -> int:
        return self.sizes * self.levels**self.firms

    def situation(self, row: Row) -> Situation:
        state = row["state"]
        levels = state[..., None] // self._places % self.levels
        return Situation(state // self.levels**self.firms, levels, row.get("market"))

    def state(self, size: Any, levels: Any) -> Any:
        return size * self.levels**self.firms + (levels * self._places).sum(axis=-1)

    def own_moves(self, at: Situation) -> Array:
        """Shape (actions, next levels, firms)."""
        return jnp.moveaxis(jnp.asarray(self.moves)[at.levels], 0, -1)

    def by_action(self, by_level: Array, at: Situation) -> Array:
        """The mean, after each action, of what depends on a firm's next level."""
        return add_up((self.own_moves(at) * by_level).swapaxes(0, 1))

    def next_levels(self, chances: Array, at: Situation) -> Array:
        """Each firm's chance of each level next period."""
        return add_up(chances[:, None] * self.own_moves(at))

    def allowed(self, at: Situation) -> Array:
        """Which actions neither the transition nor a payoff of −∞ rules out."""
        possible = self.own_moves(at).sum(axis=1) > 0.5
        alike = jnp.broadcast_to(jnp.arange(self.actions)[:, None], possible.shape)
        payoffs = jax.vmap(self.payoff, (None, 0, None))(self.trial, legal(alike, possible), at)
        return possible & ~(payoffs <= _RULED_OUT)

    def log_chances(self, index: Array, allowed: Array) -> Array:
        """The log-probability of each action."""
        if self.actions == 2:
            logs = log_probability(jnp.concatenate([-index, index]), self.shocks)
            logs = jnp.where(allowed[::-1], logs, 0.0)
        else:
            values = jnp.concatenate([jnp.zeros_like(index[:1]), index])
            logs = jax.nn.log_softmax(jnp.where(allowed, values, _RULED_OUT), axis=0)
        return jnp.where(allowed, logs, LOWEST_LOG_CHANCE)

    def chances(self, index: Array, allowed: Array) -> Array:
        return jnp.exp(jnp.maximum(self.log_chances(index, allowed), LOWEST_LOG_CHANCE))

    def worth(self, values: Array, index: Array, allowed: Array) -> Array:
        """What a firm that follows `index` expects of the actions' `values` and of its shock."""
        logs = self.log_chances(index, allowed)
        if self.shocks == "logit":
            return add_up(jnp.exp(logs) * (values - logs))
        shock = jnp.exp(-(index[0] ** 2) / 2) / math.sqrt(2 * math.pi)
        return add_up(jnp.exp(logs) * values) + jnp.where(allowed.all(axis=0), shock, 0.0)

    def index_of(self, chances: Array) -> Array:
        """The index that gives these chances, whose last two axes are actions and firms."""
        if self.shocks == "logit":
            return jnp.log(chances[..., 1:, :] / chances[..., :1, :])
        return jax.scipy.special.ndtri(chances[..., 1:, :])

    def shares(self, chosen: Array) -> Array:
        """The encoded choices, which leave out the first action, as (..., actions, firms)."""
        others = chosen.reshape(*chosen.shape[:-1], -1, self.firms)
        return jnp.concatenate([1 - others.sum(axis=-2, keepdims=True), others], axis=-2)

    @property
    def _places(self) -> np.ndarray:
        return self.levels ** np.arange(self.firms, dtype=np.int64)[::-1]


def add_up(terms: Array) -> Array:
    """The sum over a short first axis. Written out it fuses, where a reduction is a slow kernel."""
    return functools.reduce(jnp.add, jnp.unstack(terms))


def legal(actions: Array, allowed: Array) -> Array:
    """Profiles of actions in which a firm's first allowed one stands in for any that is not."""
    taken = jnp.take_along_axis(allowed, actions, axis=0)
    return jnp.where(taken, actions, jnp.argmax(allowed, axis=0))


def profiles(options: int, firms: int) -> np.ndarray:
    """Every combination of the firms' options, in the order of the states."""
    return np.indices((options,) * firms).reshape(firms, -1).T


def indicators(positions: Any, options: int) -> Any:
    """From (..., firms) to (..., options, firms)."""
    return (positions[..., None, :] == np.arange(options)[:, None]).astype(float)
