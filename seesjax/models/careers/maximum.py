"""The expected worth of the best choice, in many states at once."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import stored
from seesjax.models.careers import normal
from seesjax.models.careers.blocks import in_blocks
from seesjax.models.careers.shocks import Prospects, Shocks

_TINY = 1e-100
_SETS = 32


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC):
    """A way to integrate over the shocks, at this many `points`."""

    shocks: Shocks
    points: int

    @abc.abstractmethod
    def prepare(self, spread: Array, period: Array) -> Any:
        """The arrays that all of a period's states share."""

    @abc.abstractmethod
    def integrate(self, prospects: Prospects, shared: Any) -> Array:
        """The expected maximum. What is `shared` has gained a last axis, for the states."""


class Independent(Rule):
    """The maximum's distribution is a product, so its mean is a single integral."""

    def prepare(self, spread: Array, period: Array) -> Array:
        return spread

    def integrate(self, prospects: Prospects, shared: Array) -> Array:
        sd, jobs, choices = shared, len(prospects.log_wages), range(self.shocks.choices)
        reach = 2.5 + self.points**0.5 / 3.5
        floor = functools.reduce(jnp.maximum, [prospects.worth(j, -reach * sd[j]) for j in choices])
        highest = second = floor
        for j in choices:
            top = prospects.worth(j, reach * sd[j])
            highest, second = (
                jnp.maximum(highest, top),
                jnp.maximum(second, jnp.minimum(highest, top)),
            )
        # Each choice's excess over the floor has a closed form. Their sum counts twice where two
        # choices overlap, which ends with the second highest. A narrow one can only matter near
        # the floor, so the points crowd there, and more so under the long tails of wages.
        nodes, weights = np.polynomial.legendre.leggauss(self.points)
        bend = 0.5 + 3 * sd[:jobs].sum(axis=0) / max(jobs, 1)
        growth, span = jnp.exp(bend * (nodes[:, None] + 1) / 2), (second - floor) / jnp.expm1(bend)
        floor, span, growth = map(stored, (floor, span, growth))
        levels = stored(floor + span * (growth - 1))
        total, overlap, any_above = floor, 0 * floor, 0 * floor
        for j in choices:
            above = normal.cdf(_margin(prospects, j, levels, sd[j]))
            overlap += above * any_above
            any_above += above * (1 - any_above)
            chance, mean = _beyond(prospects, j, floor, sd[j])
            total += mean - chance * floor
        return total - span * bend * jnp.sum(weights[:, None] / 2 * growth * overlap, axis=0)


class Correlated(Rule):
    """The first choice has a closed form, given the others' shocks, which lie on a lattice."""

    def prepare(self, spread: Array, period: Array) -> tuple[list[Array], Array]:
        size, count = self.shocks.choices, self.points
        root = self.shocks.root(spread, np.roll(np.arange(size), -1))
        # Each period shifts the lattice, so that the periods' errors do not add up.
        standard = jnp.asarray(normal.draws(count, size - 1, _SETS))[period % _SETS]
        draws = jnp.roll(root[:, :-1] @ standard, 1, axis=0)
        sd = spread[:size].at[0].set(root[-1, -1])
        # As factors of wages, the draws are scaled to have their exact mean.
        variance = spread[:size] ** 2 - (np.arange(size) == 0) * sd**2
        logs = draws[: self.shocks.jobs]
        factors = jax.nn.softmax(logs) * count * jnp.exp(variance[: self.shocks.jobs, None] / 2)
        shared = [*factors, *draws[self.shocks.jobs :]]
        return [jnp.log(shared[0]) if self.shocks.jobs else shared[0], *shared[1:]], sd

    def integrate(self, prospects: Prospects, shared: Any) -> Array:
        (draws, sd), (log_wages, rest) = shared, prospects
        wages = jnp.exp(log_wages)
        jobs, best, width = self.shocks.jobs, jnp.zeros(()), jnp.zeros(())
        for j in range(1, self.shocks.choices):
            unit = wages[j] if j < jobs else 1.0
            worth = rest[j] + unit * draws[j]
            width += (sd[j] * unit * 3 / self.points) ** 2
            best = worth if j == 1 else _maximum(best, worth, stored(jnp.sqrt(width)))
        if jobs:
            return _against_wage(best, rest[0], log_wages[0] + draws[0], sd[0]).mean(axis=0)
        chance, mean = _beyond(Prospects(log_wages, (rest[0] + draws[0])[None]), 0, best, sd[0])
        return jnp.mean(mean + (1 - chance) * best, axis=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def expected_maximum(
    rule: Rule, prospects: Prospects, spread: Array, period: Array, count: Array
) -> Array:
    """Its value in the first `count` states, which run along the last axis. The rest get 0."""
    shared = jax.tree.map(lambda x: x[..., None], rule.prepare(spread, period))
    return in_blocks(lambda block: rule.integrate(block, shared), prospects, rule.points, count)


@expected_maximum.defjvp
def _along(rule: Rule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each state is differentiated in the few numbers that it reads, whatever the size of θ."""
    prospects, spread, period, count = primals
    shared = rule.prepare(spread, period)
    loadings = jax.tree.leaves(jax.jacfwd(rule.prepare)(spread, period))

    def with_slopes(block: Prospects) -> tuple[Array, Prospects, Any]:
        own = jax.tree.map(lambda x: x[..., None] + jnp.zeros(block.rest.shape[1]), shared)
        value, back = jax.vjp(rule.integrate, block, own)
        in_block, in_shared = back(jnp.ones_like(value))
        pairs = zip(loadings, jax.tree.leaves(in_shared), strict=True)
        return value, in_block, sum(loading.T @ slope for loading, slope in pairs)

    value, slopes, in_spread = in_blocks(with_slopes, prospects, rule.points, count)
    pairs = zip((*slopes.log_wages, *slopes.rest), (*tangents[0][0], *tangents[0][1]), strict=True)
    return value, tangents[1] @ in_spread + sum(slope * change for slope, change in pairs)


def _margin(prospects: Prospects, choice: int, level: Array, sd: Array) -> Array:
    """By how many standard deviations a choice's shock may fall, before it is worth `level`."""
    gap = level - prospects.rest[choice]
    if choice < len(prospects.log_wages):
        gap = stored(jnp.log(jnp.maximum(gap, _TINY))) - prospects.log_wages[choice]
    return stored(gap * (-1 / sd))


def _beyond(prospects: Prospects, choice: int, level: Array, sd: Array) -> tuple[Array, Array]:
    """The chance that a choice is worth more than `level`, and the mean of its worth times that."""
    z = _margin(prospects, choice, level, sd)
    chance = normal.cdf(z)
    if choice < len(prospects.log_wages):
        shocked = jnp.exp(prospects.log_wages[choice] + sd**2 / 2) * normal.cdf(z + sd)
    else:
        shocked = sd * normal.density(z)
    return chance, chance * prospects.rest[choice] + shocked


@jax.custom_jvp
def _against_wage(level: Array, rest: Array, log_wage: Array, sd: Array) -> Array:
    """The mean of the larger of `level` and a job's worth."""
    return _wage_and_slopes(level, rest, log_wage, sd)[0]


@_against_wage.defjvp
def _wage_along(primals: Any, tangents: Any) -> tuple[Array, Any]:
    value, slopes = _wage_and_slopes(*primals)
    return value, sum(slope * change for slope, change in zip(slopes, tangents, strict=True))


def _wage_and_slopes(level: Array, rest: Array, log_wage: Array, sd: Array) -> tuple[Array, Any]:
    z = _margin(Prospects(log_wage[None], rest[None]), 0, level, sd)
    chance, mean = normal.cdf(z), stored(jnp.exp(log_wage + sd**2 / 2))
    paid = stored(mean * normal.cdf(z + sd))
    in_sd = stored(sd * paid + mean * normal.density(z + sd))
    return (1 - chance) * level + chance * rest + paid, (1 - chance, chance, paid, in_sd)


@jax.custom_jvp
def _maximum(first: Array, second: Array, width: Array) -> Array:
    """A point stands for the interval around it, so the kink is averaged over that `width`."""
    near = jnp.maximum(width - jnp.abs(first - second), 0)
    return stored(jnp.maximum(first, second) + near**2 * (0.25 / width))


@_maximum.defjvp
def _maximum_along(primals: Any, tangents: Any) -> tuple[Array, Any]:
    first, second, width = primals
    share = stored(jnp.clip((first - second) * (0.5 / width) + 0.5, 0, 1))
    slopes = share, 1 - share, share * (1 - share)
    return _maximum(*primals), sum(x * dx for x, dx in zip(slopes, tangents, strict=True))
