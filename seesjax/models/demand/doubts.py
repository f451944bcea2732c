"""What a user should know before they trust a demand estimate, or prices that rest on it."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import ModelError
from seesjax.extend import PRESENT, Data, Frame, Row, Theta, by_market, compiled, equilibrium
from seesjax.models.demand import bertrand, reading

if TYPE_CHECKING:
    from seesjax.models.demand.logit import LogitDemand

_APART = np.log(4)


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
    with contextlib.suppress(ModelError):
        # Where utility has no slope in the price, there is nothing to doubt.
        firm = model.firm if model.supply else None
        rising, negative = count_faults(model, result, model.prices, firm)
        yield from of_prices(rising, negative, len(result.data))


def of_prices(rising: int, negative: int, products: int) -> Iterator[str]:
    if rising:
        yield (
            f"WARNING: demand slopes upward in its own price for {rising:,} of {products:,} "
            "products. No price then maximises profit, so their costs and markups mean nothing."
        )
    if negative:
        yield f"WARNING: {negative:,} costs are negative, as their demand is too inelastic."


def count_faults(model: "LogitDemand", result: Any, prices: str, firm: str | None) -> np.ndarray:
    """How many products' demand rises with their price, and how many have a negative cost."""
    table, counts = result.data, np.zeros(2, int)
    sizes = table.groupby(model.market, observed=True)[model.market].transform("size")
    # Markets are padded to the largest, so a far larger one goes apart from the rest.
    for _, rows in table.groupby(np.log(sizes / sizes.median()).clip(lower=0).to_numpy() // _APART):
        frame = Frame(rows)
        arrays = reading.products(model, frame) | reading.price_terms(model, frame, prices)
        arrays |= {"firms": frame.labels(firm)} if firm and firm in frame else {}
        data = by_market(model.market, frame, arrays) | model.encode_outcomes(frame)
        data |= model.agents.of(reading.market_labels(model, frame, data))
        counts += np.asarray(_faults(model, result.params.to_numpy(), data), int)
    return counts


@compiled
def _faults(model: "LogitDemand", theta: Array, data: Data) -> Array:
    def count(at: tuple[Array, Row]) -> Array:
        market, row = model.market_at(at[0], Theta(theta, model.names), at[1]), at[1]
        costs = bertrand.costs(market, row["firms"]) if "firms" in row else market.prices**2
        return (
            jnp.stack([jnp.diagonal(market.at(market.prices).slopes) > 0, costs < 0]) @ row[PRESENT]
        )

    return lax.map(count, (equilibrium(model, theta, data)[0], data)).sum(axis=0)
