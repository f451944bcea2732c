"""What a game's data say before any equilibrium is solved."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import Box, Data, Theta, linalg, maximise, scalars, spread_picks
from seesjax.models import markov
from seesjax.models.games.features import GameFeatures
from seesjax.models.games.payoffs import expected_payoffs
from seesjax.models.games.rules import Rules, Situation, indicators

# Enough for start values, and few enough that a payoff with no closed form stays cheap.
_DECISIONS = 60_000
# Holds a parameter that the first stage does not reveal, such as the discount factor.
_PULL = 1e-2
# Features are collinear.
_RIDGE = 1e-7
_ROUNDS = 10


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


def rough_estimate(game: Any, features: GameFeatures, data: Data, weights: Array) -> Array:
    """A few damped rounds of NPL from the pooled shares, with values on these few `features`."""
    rules = game.rules
    first, lower, upper = jnp.array([(p.start, p.lower, p.upper) for p in scalars(game)], float).T
    box = Box(lower, upper, jnp.ones(len(first), dtype=bool))
    picks = spread_picks(weights, min(len(weights), _DECISIONS // rules.firms))
    rows = jax.tree.map(lambda column: column[picks], data)
    at, chosen = rules.situation(rows), rules.shares(rows["chosen"])
    allowed, now = jax.vmap(rules.allowed)(at), jax.vmap(features.at)(at)
    discount = game.discount_at(Theta(first, game.names))
    ridge = _RIDGE * jnp.diag(jnp.sum(now**2, axis=0) + 1)

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, index = state
        chances = jax.vmap(rules.chances)(index, allowed)
        levels = jax.vmap(rules.next_levels)(chances, at)
        later = jax.vmap(features.following)(at, levels)
        valuation = linalg.solve(now.T @ (now - discount * later) + ridge, now.T)

        def responses(theta: Array) -> Array:
            means = functools.partial(expected_payoffs, rules, Theta(theta, game.names))
            payoffs = jax.vmap(means)(chances, at, allowed)
            values = valuation @ jax.vmap(rules.worth)(payoffs, index, allowed)
            values = jnp.repeat(values[:, None], rules.levels, axis=1)
            ahead = jax.vmap(features.continuation, (None, 0, 0))(values, at, levels)
            totals = payoffs + discount * jax.vmap(rules.by_action)(ahead, at)
            return totals[:, 1:] - totals[:, :1]

        # Most payoffs are linear in θ, so one pass for each parameter serves a whole search.
        level, push = jax.linearize(responses, last)
        slopes = lax.map(push, jnp.eye(len(last)))

        def linear(theta: Array) -> Array:
            return level + jnp.tensordot(theta - last, slopes, 1)

        def objective(theta: Array) -> Array:
            logs = jax.vmap(rules.log_chances)(linear(theta), allowed)
            return jnp.sum(chosen * logs) - _PULL * jnp.sum((theta - first) ** 2)

        theta = maximise(objective, last, box, tolerance=1e-2).probe.point
        return theta, (index + linear(theta)) / 2

    pooled = jax.vmap(own_cell, (None, 0))(pooled_chances(rules, data, weights), at)
    return lax.fori_loop(0, _ROUNDS, improve, (first, rules.index_of(pooled)))[0]
