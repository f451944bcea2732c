"""What a user should know before they trust a demand estimate, or prices that rest on it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import ModelError, prepare
from seesjax.extend import PRESENT, Data, Frame, Row, Theta, by_market, compiled, equilibrium
from seesjax.models.demand import bertrand, reading

if TYPE_CHECKING:
    from seesjax.models.demand.logit import LogitDemand


def of_fit(model: "LogitDemand", result: Any) -> Iterator[str]:
    """The lines for a summary."""
    sums = np.sum(model.agents.weights, axis=-1)
    if np.abs(sums - 1).max() > 1e-6:
        low, high = f"{sums.min():.4g}", f"{sums.max():.4g}"
        yield (
            f"WARNING: the agents' weights sum to {low if low == high else f'{low} to {high}'} "
            "in a market, and not to 1. That is right only for importance weights. Divide any "
            "others by their sum."
        )
    frame = Frame(result.data)
    try:
        terms = reading.price_terms(model, frame, model.prices)
    except ModelError:
        return
    counts = count_faults(model, result, by_market(model.market, frame, terms))
    yield from of_prices(*counts, frame.n_rows)


def of_prices(rising: int, negative: int, products: int) -> Iterator[str]:
    if rising:
        yield (
            f"WARNING: demand slopes upward in its own price for {rising:,} of {products:,} "
            "products. No price then maximises profit, so their costs and markups mean nothing."
        )
    if negative:
        yield f"WARNING: {negative:,} costs are negative, as their demand is too inelastic."


def count_faults(model: "LogitDemand", result: Any, arrays: Data) -> tuple[int, int]:
    """How many products' demand rises with their price, and how many have a negative cost."""
    found = _faults(model, result.params.to_numpy(), prepare(model, result.data)[1] | arrays)
    return int(found[0]), int(found[1])


@compiled
def _faults(model: "LogitDemand", theta: Array, data: Data) -> Array:
    def count(at: tuple[Array, Row]) -> Array:
        market, row = model.market_at(at[0], Theta(theta, model.names), at[1]), at[1]
        costs = bertrand.costs(market, row["firms"]) if "firms" in row else market.prices**2
        return (
            jnp.stack([jnp.diagonal(market.at(market.prices).slopes) > 0, costs < 0]) @ row[PRESENT]
        )

    return lax.map(count, (equilibrium(model, theta, data)[0], data)).sum(axis=0)
