"""How one market's shares respond to prices, and the prices that competing firms then set.

Each function takes a `Market` and returns arrays over its products, in pure JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import linalg
from seesjax.models.demand.prices import PriceTerms
from seesjax.models.demand.shares import Choices, NestedChoices, Nests, choose

# On the change in any product's utility from one iteration.
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 5000


class Response(NamedTuple):
    """The shares, and their derivatives: that of share j in price k is diag(own) − cross.

    `cross` sums `chances[j] · pulls[k]` over the agents and, with nests, `within[j] · pulls[k]`
    where the two products share one. It is kept in these factors, whose derivatives are cheap.
    """

    shares: Array
    own: Array
    chances: Array
    pulls: Array
    within: Array | None
    nests: Array | None

    @property
    def slopes(self) -> Array:
        cross = self.chances @ self.pulls.T
        if self.within is not None and self.nests is not None:
            cross += _together(self.nests) * (self.within @ self.pulls.T)
        return jnp.diag(self.own) - cross

    def recaptured(self, margins: Array, firms: Array) -> Array:
        """What each product's firm regains on its products as that price rises: cross'·margins."""
        regained = _sums_within(firms, margins[:, None] * self.chances)
        if self.within is not None and self.nests is not None:
            regained += _sums_within(
                firms + (firms.max() + 1) * self.nests, margins[:, None] * self.within
            )
        return jnp.sum(self.pulls * regained, axis=1)


class Market(NamedTuple):
    """A market at these `prices`. `delta` and `mu` are utility at the listed ones.

    `coefficients` is (columns of utility, agents).
    """

    delta: Array
    mu: Array
    coefficients: Array
    terms: PriceTerms
    prices: Array
    masses: Array
    present: Array
    nests: Nests | None

    def choices(self, prices: Array) -> tuple[Choices | NestedChoices, Array]:
        """Each agent's choices, and the slope of their utility of each product in its price."""
        change, slope = self.terms.at(prices)
        mu = self.mu if prices is self.terms.listed else self.mu + change @ self.coefficients
        return choose(self.delta, mu, self.present, self.nests), slope @ self.coefficients

    def at(self, prices: Array) -> Response:
        choices, slope = self.choices(prices)
        chances = choices.probabilities(self.present)
        pulls = chances * slope * self.masses[None]
        own, within, nests = pulls.sum(axis=1), None, None
        if self.nests is not None and isinstance(choices, NestedChoices):
            own, nests = own / (1 - (rho := self.nests.rho)), self.nests.members.argmax(axis=1)
            within = rho / (1 - rho) * self.present[:, None] * jnp.exp(choices.within)
        # An empty slot gets a slope of its own, so that systems of these stay regular.
        own = jnp.where(self.present > 0, own, -1.0)
        return Response(chances @ self.masses, own, chances, pulls, within, nests)


def surplus(market: Market) -> Array:
    """Consumer surplus in money, for each potential buyer.

    Utility turns into money at its slope in the price, as a mean over what the agent would buy.
    """
    choices, slope = market.choices(market.prices)
    bought = choices.probabilities(market.present) + 1e-300 * market.present[:, None]
    return market.masses @ (choices.best * bought.sum(axis=0) / -jnp.sum(bought * slope, axis=0))


def elasticities(market: Market) -> Array:
    """That of share j in price k."""
    response = market.at(market.prices)
    shares = jnp.where(market.present > 0, response.shares, 1.0)
    return response.slopes * market.prices[None] / shares[:, None]


def diversion(market: Market) -> Array:
    """The part of j's lost sales that goes to k. The diagonal holds the outside good's part."""
    slopes = market.at(market.prices).slopes.T
    ratios = -slopes / jnp.diagonal(slopes)[:, None]
    return jnp.where(jnp.eye(len(ratios), dtype=bool), -ratios.sum(axis=1, keepdims=True), ratios)


def costs(market: Market, firms: Array) -> Array:
    """The marginal costs at which the market's prices meet every firm's first-order conditions."""
    response = market.at(market.prices)
    factor = linalg.lu(_together(firms) * lax.stop_gradient(response).slopes.T)

    def conditions(margins: Array) -> Array:
        return (response.own * margins[:, 0] - response.recaptured(margins[:, 0], firms))[:, None]

    return market.prices + linalg.solve_with(factor, conditions, response.shares[:, None])[:, 0]


def equilibrium_prices(market: Market, marginal: Array, firms: Array) -> Array:
    """Bertrand prices, or NaN if they are not found. They have exact first derivatives.

    The iteration is that of Morrow and Skerlos (2011). Newton's method alone can end at a
    stationary point that maximises no firm's profit.
    """

    def improved(prices: Array, market: Market, marginal: Array) -> Array:
        response = market.at(prices)
        recaptured = response.recaptured(prices - marginal, firms)
        later = marginal + (recaptured - response.shares) / response.own
        return jnp.where(market.present > 0, later, market.prices)

    held = lax.stop_gradient((market, marginal))
    response = held[0].at(held[0].prices)
    steepness = jnp.abs(response.own) / jnp.where(market.present > 0, response.shares, 1.0)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        prices, _, count = state
        later = improved(prices, *held)
        return later, jnp.max(steepness * jnp.abs(later - prices)), count + 1

    prices, change, _ = lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[2] < _MOST_ITERATIONS),
        iterate,
        (held[0].prices, jnp.float64(jnp.inf), jnp.int64(0)),
    )
    # One Newton step from the solution moves nothing, and carries the implicit derivative.
    jacobian = jnp.eye(len(prices)) - jax.jacfwd(improved)(prices, *held)
    prices = prices + linalg.solve(jacobian, improved(prices, market, marginal) - prices)
    return jnp.where((change <= _TOLERANCE) & market.terms.covers(prices), prices, jnp.nan)


def _together(labels: Array) -> Array:
    return labels[:, None] == labels[None]


def _sums_within(labels: Array, rows: Array) -> Array:
    """For each row, the sum of those that have its label."""
    first = jnp.argmax(_together(labels), axis=1)
    return jax.ops.segment_sum(rows, first, len(rows))[first]
