"""What `Pricing` reports, in pure JAX: in the observed markets, or in those after a change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import PRESENT, WEIGHT, Data, Row, Theta
from seesjax.models.demand import bertrand
from seesjax.models.demand.bertrand import Market
from seesjax.models.demand.logit import LogitDemand

Quantities = Callable[[Market, Row], dict[str, Array]]


class Scene(NamedTuple):
    """The arrays of the `observed` markets, and of any `later` ones.

    Each of a later market's products names the `market` and the `place` of its observed source.
    """

    observed: Data
    later: Data | None


def on_average(
    model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, wanted: Quantities
) -> Any:
    found, weights = _every(
        model, theta, p, data, scene, lambda x, row, _: (wanted(x, row), row[WEIGHT])
    )
    return {k: jnp.sum(weights * x, where=weights > 0) / weights.sum() for k, x in found.items()}


def by_product(
    model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, *what: Any
) -> Array:
    wanted, name, places = what
    return _every(model, theta, p, data, scene, lambda x, row, _: wanted(x, row)[name]).ravel()[
        places
    ]


def by_market(
    model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, *what: Any
) -> Any:
    wanted, average, change = what

    def one(market: Market, row: Row, before: tuple[Market, Row]) -> Any:
        found = wanted(market, row)
        return jax.tree.map(jnp.subtract, found, wanted(*before)) if change else found, row[
            WEIGHT
        ].max()

    found, weights = _every(model, theta, p, data, scene, one)
    ((name, values),) = found.items()
    return (
        {name: jnp.sum(weights * values, where=weights > 0) / weights.sum()} if average else values
    )


def in_one_market(
    model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, *what: Any
) -> Array:
    matrix, number, products = what
    return matrix(_settled(model, theta, p, data, scene, number)[0])[products][:, products]


def _every(model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, read: Any) -> Any:
    count = len((scene.later or scene.observed)[PRESENT])
    return lax.map(lambda t: read(*_settled(model, theta, p, data, scene, t)), jnp.arange(count))


def _settled(
    model: LogitDemand, theta: Theta, p: Array, data: Data, scene: Scene, number: Array
) -> tuple[Market, Row, tuple[Market, Row]]:
    """One market in equilibrium with its row, and the two as they were observed."""
    new = jax.tree.map(lambda x: x[number], scene.later)
    source = number if new is None else new["market"][0]
    old = {name: x[source] for name, x in (_unpriced(data) | scene.observed).items()}
    before = model.market_at(p[source], theta, old)
    if new is None:
        return before, old, (before, old)
    places, row = new["place"], _unpriced(old) | new
    row |= {WEIGHT: old[WEIGHT][places] * new[PRESENT], "old_prices": old["listed"][places]}
    delta = p[source][places] + (new["x"] - old["x"][places]) @ model.coefficients(theta)
    marginal = bertrand.costs(before, old["firms"])[places]
    if model.supply is not None:
        shift = model.cost_index(theta, new) - model.cost_index(theta, old)[places]
        marginal = marginal * jnp.exp(shift) if model.supply.in_logs else marginal + shift
    market = model.market_at(delta, theta, row)
    found = bertrand.equilibrium_prices(market, new["cost_ratio"] * marginal, new["firms"])
    return market._replace(prices=found), row, (before, old)


def _unpriced(arrays: Data) -> Data:
    return {name: x for name, x in arrays.items() if name not in ("series", "reach")}


def own_elasticity(market: Market, row: Row) -> dict[str, Array]:
    return {"elasticity": jnp.diagonal(bertrand.elasticities(market))}


def outside_diversion(market: Market, row: Row) -> dict[str, Array]:
    return {"diversion": jnp.diagonal(bertrand.diversion(market))}


def prices(market: Market, row: Row) -> dict[str, Array]:
    return {"price": market.prices}


def shares(market: Market, row: Row) -> dict[str, Array]:
    at = row.get("new_prices", market.prices)
    return {"share": jnp.where(market.terms.covers(at), market.at(at).shares, jnp.nan)}


def costs(market: Market, row: Row) -> dict[str, Array]:
    marginal = bertrand.costs(market, row["firms"])
    return {"cost": marginal, "margin": 1 - marginal / market.prices}


def merger(market: Market, row: Row) -> dict[str, Array]:
    return (
        {"change": market.prices / row["old_prices"] - 1}
        | prices(market, row)
        | shares(market, row)
    )


def surplus(market: Market, row: Row) -> dict[str, Array]:
    return {"surplus": bertrand.surplus(market)}


def profit(market: Market, row: Row) -> dict[str, Array]:
    margins = market.prices - bertrand.costs(market, row["firms"])
    return {"profit": (row["counted"] * margins) @ market.at(market.prices).shares}


def concentration(market: Market, row: Row) -> dict[str, Array]:
    sold, together = market.at(market.prices).shares, row["firms"][:, None] == row["firms"][None]
    return {"concentration": 1e4 * sold @ (together @ sold) / sold.sum() ** 2}
