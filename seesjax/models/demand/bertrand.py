"""How one market's shares respond to prices, and the prices that competing firms then set.

Each function takes a `Market` and returns arrays over its products, in pure JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import linalg
from seesjax.models.demand.shares import Choices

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
    """Utility at the observed `prices`, and how it moves with them.

    `per_price` and `per_log_price` are (products, agents), and the second may be None.
    """

    delta: Array
    mu: Array
    per_price: Array
    per_log_price: Array | None
    prices: Array
    masses: Array
    present: Array

    def at(self, prices: Array) -> Response:
        mu, slope = self.mu + (prices - self.prices)[:, None] * self.per_price, self.per_price
        if self.per_log_price is not None:
            mu = mu + jnp.log(prices / self.prices)[:, None] * self.per_log_price
            slope = slope + self.per_log_price / prices[:, None]
        chances = Choices.at(self.delta, mu, self.present).probabilities(self.present)
        pulls = chances * slope * self.masses[None]
        # An empty slot gets a slope of its own, so that systems of these stay regular.
        own = jnp.where(self.present > 0, pulls.sum(axis=1), -1.0)
        return Response(chances @ self.masses, own, chances @ pulls.T)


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
    """The marginal costs at which the observed prices meet every firm's first-order conditions."""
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
        return marginal + (recaptured - response.shares) / response.own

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
    return jnp.where(change <= _TOLERANCE, prices, jnp.nan)


def _together(firms: Array) -> Array:
    return firms[:, None] == firms[None]
