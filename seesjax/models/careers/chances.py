"""The likelihood of one choice, and of the wage if it was seen.

Given its own shock, a choice is made if every rival's shock lies below some limit. That chance is a
product, or with correlation the recursion of Geweke, Hajivassiliou and Keane. The own shock is then
integrated out, over what the wage leaves unknown of it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import stored
from seesjax.models.careers import normal
from seesjax.models.careers.blocks import over_rows
from seesjax.models.careers.shocks import Prospects, Shocks

# In standard deviations. No wage is negative, so at a poor θ a choice can be impossible. Beyond
# this depth, where chances are under 1e-23, they fall more slowly and lead the search back.
_DEEPEST = 10.0


class Contest(NamedTuple):
    """The prospects with one choice first, whose standardised shock has this `mean` and `sd`."""

    log_wages: Array
    rest: Array
    root: Array
    mean: Array
    sd: Array


def log_likelihood(
    shocks: Shocks,
    points: int,
    prospects: Prospects,
    spread: Array,
    choice: Array,
    log_wage: Any = 0.0,
    seen: Any = False,
    noise: Any = 0.0,
) -> Array:
    """Of a choice and, if `seen`, of its wage, whose log has an error with sd `noise`."""
    rivals = [*shocks.correlated, *(j for j in range(shocks.choices) if j not in shocks.correlated)]
    orders = np.array([[j, *(k for k in rivals if k != j)] for j in range(shocks.choices)])
    order = jnp.asarray(orders)[choice]
    log_wages = jnp.pad(prospects.log_wages, (0, shocks.choices - shocks.jobs))[order]
    own = spread[choice]
    total = jnp.sqrt(own**2 + noise**2)
    surprise = jnp.where(seen, (log_wage - log_wages[0]) / total, 0.0)
    contest = Contest(
        log_wages,
        prospects.rest[order],
        shocks.root(spread, orders)[choice],
        surprise * own / total,
        jnp.where(seen, noise / total, 1.0),
    )
    density = -(surprise**2) / 2 - jnp.log(total) - normal.LOG_ROOT - log_wage
    chance = _log_chance(shocks, points, contest, order < shocks.jobs)
    return chance + jnp.where(seen, density, 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_chance(shocks: Shocks, points: int, contest: Contest, is_job: Array) -> Array:
    return over_rows(lambda rows: _integrate(shocks, points, *rows), (contest, is_job), points)


@_log_chance.defjvp
def _along(shocks: Shocks, points: int, primals: Any, tangents: Any) -> tuple[Array, Any]:
    """A row is differentiated in the few numbers that it reads, whatever the size of θ."""

    def with_slopes(rows: tuple[Contest, Array]) -> tuple[Array, Contest]:
        value, back = jax.vjp(lambda x: _integrate(shocks, points, x, rows[1]), rows[0])
        return value, back(jnp.ones_like(value))[0]

    value, slopes = over_rows(with_slopes, primals, points)
    return value, sum(jnp.sum(x * dx) for x, dx in zip(slopes, tangents[0], strict=True))


def _integrate(shocks: Shocks, points: int, contest: Contest, is_job: Array) -> Array:
    """From here on, each array has a last axis of rows."""
    centre, low, high = _window(shocks, contest, is_job)
    uniform = (normal.lattice(points, max(len(shocks.correlated), 1))[..., None] + 0.5) / points
    # Points at a logistic's quantiles have similar weights, and the integrand ends flat.
    # A lattice gains more from equal weights than from reaching far.
    scale = 1.0 if shocks.pairs else 1.4
    first, last = (jax.nn.sigmoid((x - centre) / scale) for x in (low, high))
    share = first + (last - first) * uniform[0]
    z = stored(centre + scale * jnp.log(share / (1 - share)))
    steps = scale * (last - first) / (points * share * (1 - share))
    # Folded, the other dimensions are periodic too, as a lattice needs.
    log_uniform = np.log(np.abs(2 * (uniform + 0.25 / points) - 1))

    def below(rival: int, limit: Array) -> tuple[Array, Array]:
        log_chance = normal.log_cdf(limit)
        if rival >= len(shocks.correlated):
            return log_chance, limit
        return log_chance, normal.quantile(log_chance + log_uniform[rival])

    terms = stored(_over_rivals(shocks, contest, is_job, z, below) - z**2 / 2)
    # A wage without error leaves nothing to integrate, so its weights are made to sum to 1.
    total = jnp.where(contest.sd == 0, jnp.sum(steps * normal.density(z), axis=0), 1.0)
    return jax.nn.logsumexp(terms, axis=0, b=steps) - normal.LOG_ROOT - jnp.log(total)


def _window(shocks: Shocks, contest: Contest, is_job: Array) -> tuple[Array, Array, Array]:
    """The middle and the ends of the own shocks that make up the chance, in their remaining sd."""
    log_wages, rest, root, mean, sd = contest

    def to_match(depth: Any) -> Array:
        """The own shock that matches the best rival, when each is so far below its median."""
        scale = jnp.sqrt(jnp.sum(root[1:, 1:] ** 2, axis=1) + (sd * root[1:, 0]) ** 2)
        shock = root[1:, 0] * mean - depth * scale
        gap = jnp.max(_worth(contest, is_job, slice(1, None), shock), axis=0) - rest[0]
        own = jnp.where(is_job[0], jnp.log(jnp.maximum(gap, 1e-100)) - log_wages[0], gap)
        return (own / root[0, 0] - mean) / jnp.maximum(sd, 1e-9)

    def likeliest(rival: int, limit: Array) -> tuple[Array, Array]:
        return jnp.minimum(limit, 0) ** 2, jnp.minimum(limit, 0)

    # Any shocks at which the choice wins bound how unlikely it is, and so how far out to look.
    tie = jnp.clip(to_match(0.0), 0, 30)
    z = jnp.linspace(0, 1, 8)[:, None] * tie
    squares = stored(z**2 + _over_rivals(shocks, contest, is_job, z, likeliest))
    centre = jnp.sum(jax.nn.softmax(-squares / 2, axis=0) * z, axis=0)
    reach = jnp.sqrt(squares.min(axis=0) + 36)
    return centre, jnp.clip(to_match(reach), -reach, centre), reach


def _over_rivals(
    shocks: Shocks,
    contest: Contest,
    is_job: Array,
    z: Array,
    meet: Callable[[int, Array], tuple[Array, Array]],
) -> Array:
    """A sum over the rivals. From each one's limit, `meet` gives its term and its shock."""
    log_wages, rest, root, mean, sd = contest
    drawn, total = [mean + sd * z], jnp.zeros_like(z)
    worth = stored(_worth(contest, is_job, 0, root[0, 0] * drawn[0]))
    for k in range(1, shocks.choices):
        centre = sum(root[k, j] * x for j, x in enumerate(drawn)) if shocks.pairs else 0.0
        gap = worth - rest[k]
        limit = (gap - centre) / root[k, k]
        if k <= len({*range(shocks.jobs), *shocks.correlated}):
            limit = jnp.where(is_job[k], _wage_limit(gap, log_wages[k] + centre, root[k, k]), limit)
        term, shock = meet(k, stored(jnp.clip(limit, -1e6, 40)))
        total += term
        drawn += [shock] * (k < len(shocks.correlated))
    return total


def _worth(contest: Contest, is_job: Array, place: Any, shock: Array) -> Array:
    wage = jnp.exp(contest.log_wages[place] + jnp.where(is_job[place], shock, 0.0))
    return contest.rest[place] + jnp.where(is_job[place], wage, shock)


def _wage_limit(gap: Array, log_wage: Array, sd: Array) -> Array:
    """The standardised shock at which a wage fills the gap."""
    # A choice that is no job passes through here too, so its money must not overflow.
    sd = jnp.minimum(sd, 5.0)
    ratio = gap * jnp.exp(jnp.clip(_DEEPEST * sd - log_wage, -200, 200))
    usual = ratio > 1
    logarithm = stored(jnp.log(stored(jnp.where(usual, ratio, 1 + (1 - ratio) / sd))))
    return jnp.where(usual, logarithm / sd, -logarithm) - _DEEPEST
