"""Follow people from their first rows to the horizon, by their chances and with no random draws."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.extend import PERIOD, UNIT, Data, Row, Theta
from seesjax.models.careers.chances import log_likelihood
from seesjax.models.careers.shocks import Prospects
from seesjax.models.careers.space import YEARS, list_profiles

if TYPE_CHECKING:
    from seesjax.models.careers.careers import Careers

# In each period. Likely states are followed exactly, and the unlikely ones by an even sample.
_MOST_STATES = 2048
_POINTS = 32


def labels(model: "Careers") -> list[str]:
    """The names of what `expect` returns."""
    jobs = model.choices[: model.shocks.jobs]
    return [*(f"choice={x}" for x in model.choices), *(f"earnings:{x}" for x in jobs)]


def expect(model: "Careers", p: Array, theta: Theta, row: Row, points: int) -> Array:
    """In one state: the chance of each choice, and then each job's wage times its being chosen."""
    shocks, spread, prospects = model.shocks, model.spread(theta), model.prospects(p, theta, row)
    count, jobs = shocks.choices, shocks.jobs
    # To weigh by a log-normal wage is to shift every shock by its covariance with that wage's.
    root = shocks.root(spread, np.arange(count))
    shifts = jnp.vstack([jnp.zeros((count, count)), root[:jobs] @ root.T])

    def log_chance(choice: Array, shift: Array) -> Array:
        log_wages = prospects.log_wages + shift[:jobs]
        shifted = Prospects(log_wages, prospects.rest + shift * (np.arange(count) >= jobs))
        return log_likelihood(shocks, points, shifted, spread, choice)

    chances = jnp.exp(jax.vmap(log_chance)(np.r_[:count, :jobs], shifts))
    offers = jnp.exp(prospects.log_wages + spread[:jobs] ** 2 / 2)
    return chances * jnp.append(jnp.ones(count), offers) / chances[:count].sum()


def follow(
    model: "Careers", p: Array, theta: Theta, data: Data, weights: Array, periods: int
) -> Array:
    """In each of the first `periods`, the mean of `expect` over people, or 0 before they enter."""
    listed, count = list_profiles(model.space), model.shocks.choices
    width = listed.counts[min(periods, model.horizon - 1)]
    successors = jnp.asarray(listed.successors[:, :width])
    entering = weights * is_first(data)
    entering /= entering.sum()

    def step(mass: Array, period: Any) -> tuple[Array, Array]:
        mass = mass.at[data["profile"]].add(jnp.where(data[PERIOD] == period, entering, 0.0))
        profiles, mass = _thinned(mass)
        # A profile that cannot be reached yet has no mass, and no value in the table either.
        profiles = jnp.where(mass > 0, profiles, 0)
        means = mass[:, None] * jax.vmap(
            lambda profile: expect(model, p, theta, {PERIOD: period, "profile": profile}, _POINTS)
        )(profiles)
        return jnp.zeros(width).at[successors[:, profiles].T].add(means[:, :count]), means.sum(0)

    return lax.scan(step, jnp.zeros(width), np.arange(periods))[1]


def totals(model: "Careers", p: Array, theta: Theta, data: Data, weights: Array) -> Row:
    sums, count = follow(model, p, theta, data, weights, model.horizon).sum(0), len(model.choices)
    years = {YEARS + choice: sums[j] for j, choice in enumerate(model.choices)}
    return years | ({"earnings": sums[count:].sum()} if model.wages else {})


def is_first(data: Data) -> Array:
    """Which rows are their person's earliest."""
    units = data.get(UNIT, jnp.arange(len(data[PERIOD])))
    return data[PERIOD] == jax.ops.segment_min(data[PERIOD], units, len(units))[units]


def _thinned(mass: Array) -> tuple[Array, Array]:
    """Some profiles, and masses that stand for all (Fearnhead and Clifford, 2003)."""
    if len(mass) <= _MOST_STATES:
        return jnp.arange(len(mass)), mass
    held = lax.stop_gradient(mass)

    def lower(_: int, cutoff: Array) -> Array:
        light = held < cutoff
        return jnp.maximum(held @ light / jnp.maximum(_MOST_STATES - jnp.sum(~light), 1), 1e-12)

    chances = jnp.minimum(held / lax.fori_loop(0, 12, lower, jnp.inf), 1.0)
    picks = jnp.searchsorted(jnp.cumsum(chances), np.arange(_MOST_STATES) + 0.5)
    inside = picks < len(mass)
    return picks * inside, inside * mass[picks] / jnp.where(inside, chances[picks], 1.0)
