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
    """The shares, and their derivatives: that of share j in price k is diag(own) − cross."""

    shares: Array
    own: Array
    cross: Array

    @property
    def slopes(self) -> Array:
        return jnp.diag(self.own) - self.cross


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
        own, cross = pulls.sum(axis=1), chances @ pulls.T
        if self.nests is not None and isinstance(choices, NestedChoices):
            (members, rho), within = self.nests, self.present[:, None] * jnp.exp(choices.within)
            own = own / (1 - rho)
            cross = cross + rho / (1 - rho) * (members @ members.T) * (within @ pulls.T)
        # An empty slot gets a slope of its own, so that systems of these stay regular.
        return Response(chances @ self.masses, jnp.where(self.present > 0, own, -1.0), cross)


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
    return market.prices + linalg.solve(_together(firms) * response.slopes.T, response.shares)


def equilibrium_prices(market: Market, marginal: Array, firms: Array) -> Array:
    """Bertrand prices, or NaN if they are not found. They have exact first derivatives.

    The iteration is that of Morrow and Skerlos (2011). Newton's method alone can end at a
    stationary point that maximises no firm's profit.
    """

    def improved(prices: Array, market: Market, marginal: Array) -> Array:
        response = market.at(prices)
        recaptured = (_together(firms) * response.cross.T) @ (prices - marginal)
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


def _together(firms: Array) -> Array:
    return firms[:, None] == firms[None]
