"""What a game's data say before any equilibrium is solved."""

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import Data, Model, Row
from seesjax.core.parameters import Theta, scalars
from seesjax.core.sampled import spread_picks
from seesjax.models import markov
from seesjax.models.games.payoffs import expected_payoffs
from seesjax.models.games.rules import Rules, Situation, indicators
from seesjax.solvers.box import Box, maximise

# Enough for start values, and few enough that a payoff with no closed form stays cheap.
_DECISIONS = 12_000
# Holds a parameter that a myopic firm does not reveal, such as the discount factor.
_PULL = 1e-2


def pooled_chances(rules: Rules, data: Data, weights: Array) -> Array:
    """The shares of each action, shape (sizes, own levels, actions, firms). None is 0."""
    at = rules.situation(data)
    cells = weights[:, None, None] * indicators(at.levels, rules.levels)
    counts = cells[:, :, None] * rules.shares(data["chosen"])[:, None]
    counts = jax.ops.segment_sum(counts, at.size, rules.sizes)
    prior: Array | float = 1 / rules.actions
    for each in counts.sum(axis=0, keepdims=True), counts:
        prior = markov.shrink(each, each.sum(axis=2, keepdims=True), prior)
    return jnp.asarray(prior)


def own_cell(pooled: Array, at: Situation) -> Array:
    """Each firm's pooled chances in one state."""
    return jnp.sum(pooled[at.size] * indicators(at.levels, pooled.shape[1])[:, None], axis=0)


def state_frequencies(rules: Rules, data: Data, weights: Array) -> Array:
    """The indices of each state's shares, drawn a little towards the pooled ones."""
    counts, visits = markov.count_by_state(data, weights, rules.states)
    shares = rules.shares(counts / jnp.where(visits > 0, visits, 1.0)[:, None])
    everywhere = rules.situation({"state": jnp.arange(rules.states)})
    prior = jax.vmap(own_cell, (None, 0))(pooled_chances(rules, data, weights), everywhere)
    visits = visits[:, None, None]
    return rules.index_of(markov.shrink(shares * visits, visits, prior)).reshape(rules.states, -1)


def myopic_estimate(model: Model, rules: Rules, data: Data, weights: Array) -> Array:
    """The θ that would fit best if firms ignored the future, and expected the pooled shares."""
    first, lower, upper = jnp.array([(p.start, p.lower, p.upper) for p in scalars(model)], float).T
    pooled = pooled_chances(rules, data, weights)
    picks = spread_picks(weights, min(len(weights), _DECISIONS // rules.firms))
    rows = jax.tree.map(lambda column: column[picks], data)

    def loglik(theta: Array, row: Row) -> Array:
        at = rules.situation(row)
        allowed = rules.allowed(at)
        chances = rules.chances(rules.index_of(own_cell(pooled, at)), allowed)
        values = expected_payoffs(rules, Theta(theta, model.names), chances, at, allowed)
        logs = rules.log_chances(values[1:] - values[:1], allowed)
        return jnp.sum(rules.shares(row["chosen"]) * logs)

    def objective(theta: Array) -> Array:
        return jax.vmap(loglik, (None, 0))(theta, rows).sum() - _PULL * jnp.sum(
            (theta - first) ** 2
        )

    box = Box(lower, upper, jnp.ones(len(first), dtype=bool))
    return maximise(objective, first, box, tolerance=1e-2).probe.point
