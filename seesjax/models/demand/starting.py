"""Start values for a demand model."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import Data, Row, Theta, flat, instruments_of, linalg, over_markets

if TYPE_CHECKING:
    from seesjax.models.demand.logit import LogitDemand

# Markups exist only where demand is elastic. This is the slope of utility in the log price.
_FLATTEST, _USUAL = -1.5, -3.0


def start(model: "LogitDemand", data: Data, weights: Array) -> Array:
    """A modest spread in each random term, and two-stage least squares for the rest."""
    counted, size = weights / weights.sum(), len(model.linear.names)
    varying = flat(data["varying"], data)[:, : len(model.random.names)]
    spreads = jnp.sqrt(counted @ (varying - (counted @ varying)[None]) ** 2)
    sizes = jnp.sqrt(counted @ varying**2)
    tastes = model.layout.start(jnp.where(spreads > 1e-8 * sizes, spreads, sizes))
    theta = (
        jnp.array([each.start for each in model.parameters])
        .at[size : size + len(tastes)]
        .set(tastes)
    )
    z = jnp.asarray(instruments_of(model, data, weights))[:, : data["z"].shape[-1]]

    def with_means(theta: Array, free: np.ndarray) -> Array:
        named, x = Theta(theta, model.names), flat(data["x"], data)
        delta = over_markets(lambda row: model.guess(named, row), data)
        return theta.at[:size].add(_regress(x, delta - x @ theta[:size], z, counted, free))

    theta = with_means(theta, np.ones(size, dtype=bool)) if size else theta
    if model.supply is None:
        return theta
    theta = _made_elastic(model, data, counted, theta)
    theta = with_means(theta, ~flat(_reads_price(data), data).any(axis=0)[:size]) if size else theta
    prices, shifters = flat(data["prices"], data)[:, 0], flat(data["cost_x"], data)
    index = model.supply.index(prices * (1 + 1 / _USUAL), prices)
    costs = _regress(shifters, index, shifters, counted, np.ones(shifters.shape[1], dtype=bool))
    return theta.at[len(theta) - len(costs) :].set(costs)


def _made_elastic(model: "LogitDemand", data: Data, counted: Array, theta: Array) -> Array:
    """θ, moved if need be in the price's mean coefficient, or failing that in its others."""

    def steepness(vector: Array) -> Array:
        def in_market(row: Row) -> Array:
            market = model.market_at(jnp.zeros_like(row["prices"]), Theta(vector, model.names), row)
            return (
                row["prices"]
                * (market.choices(market.prices)[1] @ market.masses)
                / market.masses.sum()
            )

        return counted @ over_markets(in_market, data)

    value, slopes = jax.value_and_grad(steepness)(theta)
    means = slopes * (np.arange(len(theta)) < len(model.linear.names))
    others = slopes * np.array([not name.startswith("sigma:") for name in model.names])
    direction = jnp.where(means.any(), means, others)
    move = jnp.nan_to_num(direction * (_USUAL - value) / (direction @ direction))
    return jnp.where(value > _FLATTEST, theta + move, theta)


def _reads_price(data: Data) -> Array:
    return (data["line"] != 0) | ("series" in data and (data["series"] != 0).any(axis=-1))


def _regress(x: Array, y: Array, z: Array, counted: Array, free: np.ndarray) -> Array:
    weighted = (counted[:, None] * z).T
    root = linalg.inverse_root(weighted @ z, jnp.ones(z.shape[1], dtype=bool))[0].T
    left, right = root @ (weighted @ x), root @ (weighted @ y)
    half, _ = linalg.inverse_root(left.T @ left, jnp.asarray(free))
    return half @ (half.T @ (left.T @ right))
