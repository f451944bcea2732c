"""What fitted demand implies for prices, as tables with standard errors."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax import DataError, ModelError
from seesjax.extend import (
    MEMBERS,
    PRESENT,
    WEIGHT,
    Data,
    Frame,
    Row,
    Table,
    Theta,
    by_market,
    lay_out,
    require_choice,
    slots,
)
from seesjax.models.demand import bertrand
from seesjax.models.demand.bertrand import Market
from seesjax.models.demand.logit import LogitDemand

Quantities = Callable[[Market, Row], dict[str, Array]]


class Pricing:
    """Elasticities, diversion, marginal costs and mergers, from a fit of `LogitDemand`.

    Each method gives a row for each product, or with `average=True` their mean. Standard errors
    come from the delta method, with δ solved anew so that the observed shares always hold.

    Args:
        result: The fit.
        prices: The column of prices. Every term that reads it must be linear in it, or in its log.
        firm: The column that says who owns each product, which costs and mergers need.
        level: The confidence level of the intervals.
    """

    def __init__(
        self, result: Any, prices: str = "prices", firm: str = "firm_ids", level: float = 0.95
    ) -> None:
        model = getattr(result, "model", None)
        if not isinstance(model, LogitDemand):
            raise TypeError(f"Pricing takes the result of fitting LogitDemand, not {result!r}.")
        self._result, self._firm, self._level = result, firm, level
        self._frame = Frame(result.data)
        self._markets = self._frame.categorical(model.market)
        responses = _price_responses(model, self._frame, prices)
        self._arrays = by_market(model.market, self._frame, responses)

    def elasticities(self, market: Any = None, *, average: bool = False) -> Table:
        """Own-price elasticities; or in one `market`, that of each share in each price."""
        if market is None:
            return self._each(_own_elasticity, "elasticity", average)
        return self._pairs(bertrand.elasticities, market, ["share of", "price of"], average)

    def diversion(self, market: Any = None, *, average: bool = False) -> Table:
        """The part of a product's lost sales that leaves the market.

        In one `market`, the part that goes to each rival, with that which leaves on the diagonal.
        """
        if market is None:
            return self._each(_outside_diversion, "diversion", average)
        return self._pairs(bertrand.diversion, market, ["from", "to"], average)

    def shares(self, prices: Any, *, average: bool = False) -> Table:
        """The shares at other prices, a column's name or a value for each row, with ξ held."""
        new = self._column(prices, "prices").numeric("prices")
        return self._each(_shares, "share", average, new_prices=lay_out(new, self._arrays))

    def costs(self, *, report: str = "cost", average: bool = False) -> Table:
        """Marginal costs under Bertrand pricing.

        Args:
            report: "cost", or "margin" for (price − cost) / price.
            average: Give the means of both.
        """
        require_choice(report, ("cost", "margin"), "report")
        table = self._each(_costs, report, average, firms=self._owners(self._firm))
        if not average and report == "cost" and (negative := int((table["estimate"] < 0).sum())):
            doubt = f"WARNING: {negative:,} costs are negative, as their demand is too inelastic."
            table.notes = [doubt, *table.notes]
        return table

    def merger(
        self, owners: Any, *, cost_ratio: Any = 1.0, report: str = "price", average: bool = False
    ) -> Table:
        """Bertrand prices under new owners, at the costs that the observed prices imply.

        Args:
            owners: The buyer of each firm that is bought, as in {2: 1}; or each product's new
                owner, as a column's name or a value for each row.
            cost_ratio: New marginal cost over old: a number, a column's name, or a value for
                each row.
            report: The new "price", its relative "change", or the new "share".
            average: Give the means of all three.
        """
        require_choice(report, ("price", "change", "share"), "report")
        if isinstance(owners, Mapping):
            owners = _after_purchases(self._frame.categorical(self._firm), owners)
        if isinstance(cost_ratio, Real):
            cost_ratio = np.full(self._frame.n_rows, cost_ratio)
        ratio = lay_out(self._column(cost_ratio, "cost_ratio").numeric("cost_ratio"), self._arrays)
        firms = {"firms": self._owners(self._firm), "new_firms": self._owners(owners)}
        return self._each(_merger, report, average, cost_ratio=ratio, **firms)

    def _each(self, quantities: Quantities, name: str, average: bool, **more: np.ndarray) -> Table:
        arrays, derive = self._arrays | more, self._result.derive
        if average:
            return derive(_on_average, args=(quantities, arrays), level=self._level)
        args = quantities, arrays, name, slots(arrays)
        table = derive(_by_product, args=args, index=self._frame.index, level=self._level)
        table.title = f"{name.capitalize()} of each product"
        return table

    def _pairs(
        self, matrix: Callable[[Market], Array], market: Any, names: list[str], average: bool
    ) -> Table:
        if average:
            raise ValueError("`average` is over every market's products, so give no `market`.")
        labels = self._markets.categories
        if market not in labels:
            raise DataError(f"There is no market {market!r}. They are such as {labels[0]!r}.")
        number = labels.get_loc(market)
        rows = self._arrays[MEMBERS][number]
        products = self._frame.index[rows[rows >= 0]].to_flat_index()
        index = pd.MultiIndex.from_product([products, products], names=names)
        args = matrix, self._arrays, np.asarray(number), np.arange(len(products))
        return self._result.derive(_in_one_market, args=args, index=index, level=self._level)

    def _owners(self, given: Any) -> np.ndarray:
        """Numbers for the firms. An empty slot has a firm to itself."""
        codes = lay_out(self._column(given, "owners").labels("owners"), self._arrays)
        return np.where(self._arrays[PRESENT] > 0, codes, -1 - np.arange(codes.shape[1]))

    def _column(self, given: Any, name: str) -> Frame:
        """A frame with the one column `name`, from a column of the data, a Series or an array."""
        index = self._frame.index
        if isinstance(given, str):
            given = np.asarray(self._frame.categorical(given))
        elif isinstance(given, pd.Series) and not given.index.equals(index):
            if not (given.index.is_unique and index.isin(given.index).all()):
                raise DataError(f"The Series in `{name}` has other row labels than the data.")
            given = given.loc[index]
        if np.shape(given) != (len(index),):
            raise DataError(f"`{name}` must have one value for each of the {len(index):,} rows.")
        return Frame(pd.DataFrame({name: np.asarray(given)}, index=index))


def _after_purchases(firms: pd.Categorical, buyers: Mapping[Any, Any]) -> np.ndarray:
    """Each product's last owner, where a buyer may itself be bought."""
    known = firms.categories.tolist()
    if unknown := [firm for firm in buyers if firm not in known]:
        raise DataError(f"There is no firm {unknown[0]!r}. They are such as {known[0]!r}.")
    owners = known
    for _ in buyers:
        owners = [buyers.get(firm, firm) for firm in owners]
    if any(buyers.get(firm, firm) != firm for firm in owners):
        raise ValueError(f"In {dict(buyers)}, firms buy each other in a circle.")
    return pd.factorize(np.array(owners, dtype=object))[0][firms.codes]


def _price_responses(model: LogitDemand, frame: Frame, name: str) -> Data:
    """The prices, and the slope of each of utility's columns in the price or in its log."""
    if name not in (c for each in (model.linear, *model.varying) for c in each.columns):
        raise ModelError(f"No term of utility reads the column {name!r}. Name it in `prices`.")
    prices, table = frame.numeric(name), frame.to_pandas()
    step = np.where(prices == 0, 1.0, np.abs(prices))

    def columns(steps: int) -> np.ndarray:
        moved = Frame(table.assign(**{name: prices + steps * step}))
        return np.hstack(list(model.characteristics(moved).values()))

    base = columns(0)
    near, far = columns(1) - base, columns(3) - base
    slack = 1e-9 * (np.abs(base) + np.abs(far))
    linear = (np.abs(far - 3 * near) <= slack).all(axis=0)
    logarithmic = ~linear & (np.abs(far - 2 * near) <= slack).all(axis=0) & (prices > 0).all()
    if not (linear | logarithmic).all():
        terms = [term for each in (model.linear, *model.varying) for term in each.names]
        term = terms[np.argmin(linear | logarithmic)]
        raise ModelError(f"The term {term!r} is linear neither in {name!r} nor in its logarithm.")
    found = {"prices": prices, "per_price": linear * near / step[:, None]}
    return found | ({"per_log_price": logarithmic * near / np.log(2)} if logarithmic.any() else {})


def _market(model: LogitDemand, theta: Theta, delta: Array, row: Row) -> Market:
    tastes, mean = model.tastes(theta, row), model.coefficients(theta)
    coefficients = jnp.vstack([jnp.outer(mean, jnp.ones(tastes.shape[1])), tastes])
    per_price = row["per_price"] @ coefficients
    per_log_price = row["per_log_price"] @ coefficients if "per_log_price" in row else None
    mu, masses = row["varying"] @ tastes, model.masses(row)
    return Market(delta, mu, per_price, per_log_price, row["prices"], masses, row[PRESENT])


def _in_every_market(
    model: LogitDemand, theta: Theta, p: Array, data: Data, quantities: Quantities, arrays: Data
) -> dict[str, Array]:
    return lax.map(lambda at: quantities(_market(model, theta, *at), at[1]), (p, data | arrays))


def _on_average(model: LogitDemand, theta: Theta, p: Array, data: Data, *what: Any) -> Any:
    found, weights = _in_every_market(model, theta, p, data, *what), data[WEIGHT]
    return {k: jnp.sum(weights * x, where=weights > 0) / weights.sum() for k, x in found.items()}


def _by_product(model: LogitDemand, theta: Theta, p: Array, data: Data, *what: Any) -> Array:
    quantities, arrays, name, places = what
    return _in_every_market(model, theta, p, data, quantities, arrays)[name].ravel()[places]


def _in_one_market(
    model: LogitDemand,
    theta: Theta,
    p: Array,
    data: Data,
    matrix: Callable[[Market], Array],
    arrays: Data,
    number: Array,
    products: Array,
) -> Array:
    row = {name: values[number] for name, values in (data | arrays).items()}
    return matrix(_market(model, theta, p[number], row))[products][:, products]


def _own_elasticity(market: Market, row: Row) -> dict[str, Array]:
    return {"elasticity": jnp.diagonal(bertrand.elasticities(market))}


def _outside_diversion(market: Market, row: Row) -> dict[str, Array]:
    return {"diversion": jnp.diagonal(bertrand.diversion(market))}


def _shares(market: Market, row: Row) -> dict[str, Array]:
    return {"share": market.at(row["new_prices"]).shares}


def _costs(market: Market, row: Row) -> dict[str, Array]:
    costs = bertrand.costs(market, row["firms"])
    return {"cost": costs, "margin": 1 - costs / market.prices}


def _merger(market: Market, row: Row) -> dict[str, Array]:
    costs = bertrand.costs(market, row["firms"])
    costs = jnp.where(market.present > 0, row["cost_ratio"] * costs, costs)
    prices = bertrand.equilibrium_prices(market, costs, row["new_firms"])
    shares = market.at(prices).shares
    return {"change": prices / market.prices - 1, "price": prices, "share": shares}
