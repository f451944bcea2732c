"""A game solved exactly, on the list of its states. p holds the indices, a row for each state."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import Theta, linalg, stage
from seesjax.models import markov
from seesjax.models.games.payoffs import expected_payoffs
from seesjax.models.games.rules import LOWEST_LOG_CHANCE, Rules, indicators, profiles

_RESPONSES = 200
_SETTLED = 1e-5
RESTART = 1e-7
"""A market goes back this often to its first state, so that any chain has one steady state."""


class Play:
    """Every firm following `p` in every state."""

    def __init__(self, rules: Rules, p: Array) -> None:
        self.rules, self.index = rules, p.reshape(rules.states, -1, rules.firms)
        self.at = rules.situation({"state": jnp.arange(rules.states)})
        self.allowed = jax.vmap(rules.allowed)(self.at)
        self.chances = jax.vmap(rules.chances)(self.index, self.allowed)
        self._sides = indicators(profiles(rules.levels, rules.firms), rules.levels)
        following = jax.vmap(rules.next_levels)(self.chances, self.at)
        self._logs = jnp.log(jnp.maximum(following, jnp.exp(LOWEST_LOG_CHANCE - 1)))
        count = len(self._sides)
        joint = self._logs.reshape(rules.states, -1) @ self._sides.reshape(count, -1).T
        self._joint = jnp.exp(joint).reshape(rules.sizes, count, count)

    def matrix(self) -> Array:
        """The state's Markov matrix."""
        matrix = self.rules.size_moves[:, None, :, None] * self._joint[:, :, None, :]
        return matrix.reshape(self.rules.states, -1)

    def steady_state(self, first: Array) -> Array:
        """The states' long-run distribution, from this first one."""
        staying = jnp.eye(self.rules.states) - (1 - RESTART) * self.matrix().T
        visits = linalg.solve(staying, first)
        return visits / visits.sum()

    def best_response(self, theta: Theta, discount: Array) -> Array:
        """The indices, when every firm keeps to this play from the next period on."""
        rules = self.rules

        def ahead(values: Array) -> Array:
            return jnp.tensordot(rules.size_moves, values.reshape(rules.sizes, -1, rules.firms), 1)

        def step(values: Array) -> Array:
            return (self._joint @ ahead(values)).reshape(values.shape)

        means = functools.partial(expected_payoffs, rules, theta, exact=True)
        now = jax.vmap(means)(self.chances, self.at, self.allowed)
        flows = jax.vmap(rules.worth)(now, self.index, self.allowed)
        values = markov.relative_values(flows, discount, self.matrix(), step)
        split = (ahead(values)[:, :, None] * self._sides).reshape(*self._joint.shape[:2], -1)
        # Dividing by the chance of a firm's own next level conditions on it.
        later = (self._joint @ split).reshape(self._logs.shape) * jnp.exp(-self._logs)
        total = now + discount * jax.vmap(rules.by_action)(later, self.at)
        return (total[:, 1:] - total[:, :1]).reshape(rules.states, -1)


def damped_responses(rules: Rules, theta: Theta, discount: Array) -> Array:
    """Where half steps towards the best response lead. Whole ones can overshoot for ever."""
    start = jnp.zeros((rules.states, (rules.actions - 1) * rules.firms))
    respond, _ = stage(lambda p: Play(rules, p).best_response(theta, discount), start)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        p, settled = state
        new = lax.cond(settled, lambda p: p, respond, p)
        return (p + new) / 2, jnp.abs(new - p).max() < _SETTLED

    return lax.fori_loop(0, _RESPONSES, step, (start, jnp.array(False)))[0]
