"""Markets as they would be observed, under drawn shocks or at other prices."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from seesjax import ModelError
from seesjax.extend import PRESENT, Data, Row, Theta
from seesjax.models.demand import bertrand
from seesjax.models.demand.prices import PriceTerms

if TYPE_CHECKING:
    from seesjax.models.demand.logit import LogitDemand


def draw(model: "LogitDemand", key: Array, p: Array, theta: Theta, data: Data) -> Data:
    quality = jax.random.normal(key, p.shape)
    delta, prices = p + model.quality_sd * quality, None
    if (supply := model.supply) is not None:
        if model.shares in supply.costs.columns or model.prices in supply.costs.columns:
            raise ModelError("Costs that read the shares or the prices cannot be simulated.")
        own, tie = jax.random.normal(jax.random.fold_in(key, 1), p.shape), supply.correlation
        shocks = supply.sd * (tie * quality + jnp.sqrt(1 - tie**2) * own)
        prices = jax.vmap(lambda *at: prices_at(model, theta, *at))(delta, shocks, data)
    delta, drawn = jax.vmap(lambda *at: observed_at(model, theta, *at))(delta, prices, data)
    if model.micro is not None:
        terms = jax.vmap(model.pooled_terms, (0, None, 0))(delta, theta, data | drawn)[0]
        means, variance = model.micro.means(jax.tree.map(lambda x: x.sum(axis=0), terms))
        reported = jax.random.multivariate_normal(jax.random.fold_in(key, 2), means, variance)
        drawn["reported"] = jnp.broadcast_to(reported, (*p.shape, len(means)))
    return drawn


def prices_at(model: "LogitDemand", theta: Theta, delta: Array, shocks: Array, row: Row) -> Array:
    """One market's Bertrand prices under these cost shocks. `delta` is at the listed ones."""
    assert model.supply is not None
    costs = model.supply.cost(model.cost_index(theta, row) + shocks)
    return bertrand.equilibrium_prices(model.market_at(delta, theta, row), costs, row["firms"])


def observed_at(
    model: "LogitDemand", theta: Theta, delta: Array, prices: Array | None, row: Row
) -> tuple[Array, Row]:
    """δ and a market's arrays, were it observed at these prices and not at the listed ones."""
    moved: Row = {}
    if prices is not None:
        prices = jnp.where(row[PRESENT] > 0, prices, row["listed"])
        change, slope = PriceTerms.of(row).at(prices)
        mean, varying = jnp.split(change, [len(model.linear.names)], axis=1)
        delta = delta + mean @ model.coefficients(theta)
        moved = {"x": row["x"] + mean, "varying": row["varying"] + varying, "prices": prices}
        # A fit reads only the slope at the observed prices.
        moved |= {"listed": prices, "line": slope}
        moved |= {"series": 0 * row["series"]} if "series" in row else {}
    inside, outside = model.choices(delta, theta, row | moved).log_shares(model.masses(row))
    return delta, moved | {
        "shares": jnp.exp(inside),
        "log_odds": row[PRESENT] * (inside - outside),
    }
