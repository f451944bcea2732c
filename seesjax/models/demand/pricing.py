"""What fitted demand implies for prices, as tables with standard errors."""

import copy
import difflib
import functools
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from jax import Array

from seesjax import DataError, ModelError
from seesjax.extend import MEMBERS, Data, Frame, Table, by_market, lay_out, require_choice, slots
from seesjax.models.demand import bertrand, doubts, quantities, reading
from seesjax.models.demand.bertrand import Market
from seesjax.models.demand.logit import LogitDemand
from seesjax.models.demand.quantities import Quantities


class Pricing:
    """Elasticities, costs, mergers and surplus, from a fit of `LogitDemand`.

    Each method gives a row for each product or market, or with `average=True` their mean. Standard
    errors come from the delta method, with δ solved anew so that the observed shares always hold.

    Args:
        result: The fit.
        prices: The column of prices, if not the model's. Utility may read it through any formula.
        firm: The column that says who owns each product, if not the model's.
        level: The confidence level of the intervals.
    """

    def __init__(
        self, result: Any, prices: str | None = None, firm: str | None = None, level: float = 0.95
    ) -> None:
        model = getattr(result, "model", None)
        if not isinstance(model, LogitDemand):
            raise TypeError(f"Pricing takes the result of fitting LogitDemand, not {result!r}.")
        self._result, self._model, self._level = result, model, level
        self._prices, self._firm = prices or model.prices, firm or model.firm
        self._frame = Frame(result.data)
        self._arrays = self._observed = self._laid_out(self._frame, {})

    def after(self, owners: Any = None, *, products: Any = None, cost_ratio: Any = 1.0) -> Self:
        """The same methods, in the Bertrand equilibrium that follows a change to the markets.

        Args:
            owners: The buyer of each firm that is bought, as in {2: 1}; or each product's new
                owner, as a column's name or a value for each row.
            products: The data, edited. Each row has the unobserved quality and the cost of the
                row with its label. Leave a row out to remove a product, and repeat one to add one.
            cost_ratio: New marginal cost over old: a number, a column's name, or a value for
                each row. With a supply side, costs also follow their formula.
        """
        if self._arrays is not self._observed:
            raise ValueError("Give every change in one call of `after`, on the observed markets.")
        if self._model.supply and self._model.shares in self._model.supply.costs.columns:
            raise ModelError("New prices need constant marginal costs, and these read the shares.")
        if self._faults[0] > self._frame.n_rows / 2:
            raise ModelError(
                "Demand slopes upward for most products, so no price maximises profit."
            )
        later, sources = copy.copy(self), np.arange(self._frame.n_rows)
        if products is not None:
            later._frame = Frame(products)
            sources = self._sources(later._frame)
        if isinstance(owners, Mapping):
            owners = _after_purchases(later._frame.categorical(self._firm), owners)
        if isinstance(cost_ratio, Real):
            cost_ratio = np.full(later._frame.n_rows, cost_ratio)
        markets, places = np.divmod(
            slots(self._observed)[sources], self._observed[MEMBERS].shape[1]
        )
        arrays = reading.products(self._model, later._frame) | {"market": markets, "place": places}
        arrays["cost_ratio"] = later._column(cost_ratio, "cost_ratio").numeric("cost_ratio")
        arrays["firms"] = later._column(self._firm if owners is None else owners, "owners").labels(
            "owners"
        )
        later._arrays = self._laid_out(later._frame, arrays)
        return later

    def elasticities(self, market: Any = None, *, average: bool = False) -> Table:
        """Own-price elasticities; or in one `market`, that of each share in each price."""
        if market is None:
            return self._each(quantities.own_elasticity, "elasticity", average)
        return self._pairs(bertrand.elasticities, market, ["share of", "price of"], average)

    def diversion(self, market: Any = None, *, average: bool = False) -> Table:
        """The part of a product's lost sales that leaves the market.

        In one `market`, the part that goes to each rival, with that which leaves on the diagonal.
        """
        if market is None:
            return self._each(quantities.outside_diversion, "diversion", average)
        return self._pairs(bertrand.diversion, market, ["from", "to"], average)

    def prices(self, *, average: bool = False) -> Table:
        """The prices, which `after` changes."""
        return self._each(quantities.prices, "price", average)

    def shares(self, prices: Any = None, *, average: bool = False) -> Table:
        """The shares. With other `prices`, a column's name or a value for each row, ξ is held."""
        if prices is None:
            return self._each(quantities.shares, "share", average)
        new = lay_out(self._column(prices, "prices").numeric("prices"), self._arrays)
        return self._each(quantities.shares, "share", average, new_prices=new)

    def surplus(self, *, average: bool = False, change: bool = False) -> Table:
        """Each market's consumer surplus, in money for each potential buyer.

        With `change`, here and below, it is how far that is from its value before `after`.
        """
        table = self._by_market(quantities.surplus, average, change)
        slopes = self._observed["line"]
        if "series" in self._observed or not np.allclose(slopes, slopes[:, :1]):
            note = "Utility's slope in the price differs among products, so surplus is approximate."
            table.notes = [*table.notes, note]
        return table

    def profits(self, firm: Any = None, *, average: bool = False, change: bool = False) -> Table:
        """Each market's variable profit, for each potential buyer.

        With a `firm`, or a list of them, only the products count that they own in the data.
        """
        named = [firm] if np.ndim(firm) == 0 else list(firm)
        if firm is not None:
            _require_firms(Frame(self._result.data).categorical(self._firm), named)

        def counted(frame: Frame, arrays: Data) -> Data:
            own = np.isin(np.asarray(frame.categorical(self._firm), dtype=object), named)
            return {"counted": lay_out(own | (firm is None), arrays)}

        return self._by_market(quantities.profit, average, change, counted)

    def concentration(self, *, average: bool = False, change: bool = False) -> Table:
        """Each market's Herfindahl–Hirschman index of firms' shares of sales, up to 10,000."""
        return self._by_market(quantities.concentration, average, change)

    def costs(self, *, report: str = "cost", average: bool = False) -> Table:
        """Marginal costs under Bertrand pricing.

        Args:
            report: "cost", or "margin" for (price − cost) / price.
            average: Give the means of both.
        """
        require_choice(report, ("cost", "margin"), "report")
        self._frame.labels(self._firm)
        return self._each(quantities.costs, report, average)

    def merger(
        self, owners: Any, *, cost_ratio: Any = 1.0, report: str = "price", average: bool = False
    ) -> Table:
        """Bertrand prices under new owners, at the costs that the observed prices imply.

        Args:
            owners: As in `after`.
            cost_ratio: As in `after`.
            report: The new "price", its relative "change", or the new "share".
            average: Give the means of all three.
        """
        require_choice(report, ("price", "change", "share"), "report")
        return self.after(owners, cost_ratio=cost_ratio)._each(quantities.merger, report, average)

    @functools.cached_property
    def _faults(self) -> np.ndarray:
        return doubts.count_faults(self._model, self._result, self._prices, self._firm)

    def _laid_out(self, frame: Frame, arrays: Data) -> Data:
        owners = {"firms": frame.labels(self._firm)} if self._firm in frame else {}
        terms = reading.price_terms(self._model, frame, self._prices)
        return by_market(self._model.market, frame, owners | terms | arrays)

    def _sources(self, products: Frame) -> np.ndarray:
        """Where each row's label is in the data."""
        market, index = self._model.market, self._frame.index
        if not index.is_unique or not products.index.isin(index).all():
            raise DataError(
                "Each row of `products` needs the label of exactly one row of the data."
            )
        sources = index.get_indexer(products.index)
        labels = (
            np.asarray(products.categorical(market)),
            np.asarray(self._frame.categorical(market)),
        )
        if (moved := labels[0] != labels[1][sources]).any():
            raise DataError(
                f"A product cannot change its market, as it does in {products.where(moved)}."
            )
        return sources

    def _derive(self, function: Any, *args: Any, index: Any = None, more: Any = ({}, {})) -> Table:
        later = None if self._arrays is self._observed else self._arrays | more[1]
        scene = quantities.Scene(self._observed | more[later is None], later)
        table = self._result.derive(function, args=(scene, *args), index=index, level=self._level)
        rising, negative = self._faults
        needs_costs = later is not None or args[0] in (quantities.costs, quantities.profit)
        table.notes = [
            *doubts.of_prices(rising, negative * needs_costs, len(self._result.data)),
            *table.notes,
        ]
        return table

    def _each(self, wanted: Quantities, name: str, average: bool, **more: np.ndarray) -> Table:
        if average:
            table = self._derive(quantities.on_average, wanted, more=({}, more))
            table.title = "Mean over the products"
            return table
        which = wanted, name, slots(self._arrays)
        table = self._derive(
            quantities.by_product, *which, index=self._frame.index, more=({}, more)
        )
        table.title = f"{name.capitalize()} of each product"
        return table

    def _by_market(
        self, wanted: Quantities, average: bool, change: bool, read: Any = None
    ) -> Table:
        if change and self._arrays is self._observed:
            raise ValueError("`change` compares with the observed markets, so call `after` first.")
        if wanted is not quantities.surplus:
            self._frame.labels(self._firm)
        both = (Frame(self._result.data), self._observed), (self._frame, self._arrays)
        index = None if average else self._frame.categorical(self._model.market).categories
        more: list[Data] = [read(*each) if read else {} for each in both]
        table = self._derive(quantities.by_market, wanted, average, change, index=index, more=more)
        title = f"{'change in ' * change}{wanted.__name__}"
        table.title = f"Mean {title} in a market" if average else f"{title.capitalize()} by market"
        return table

    def _pairs(
        self, matrix: Callable[[Market], Array], market: Any, names: list[str], average: bool
    ) -> Table:
        if average:
            raise ValueError("`average` is over every market's products, so give no `market`.")
        labels = self._frame.categorical(self._model.market).categories
        if market not in labels:
            raise DataError(f"There is no market {market!r}. They are such as {labels[0]!r}.")
        number = labels.get_loc(market)
        rows = self._arrays[MEMBERS][number]
        products = self._frame.index[rows[rows >= 0]].to_flat_index()
        index = pd.MultiIndex.from_product([products, products], names=names)
        args = matrix, np.asarray(number), np.arange(len(products))
        return self._derive(quantities.in_one_market, *args, index=index)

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
    owners = firms.categories.tolist()
    # A buyer may take a new name, if it gathers several firms under it.
    names, known = list(buyers.values()), [str(firm).casefold() for firm in owners]
    near = [x for x in names if difflib.get_close_matches(str(x).casefold(), known, cutoff=0.75)]
    _require_firms(firms, [*buyers, *near, *(x for x in names if names.count(x) == 1)])
    for _ in buyers:
        owners = [buyers.get(firm, firm) for firm in owners]
    if any(buyers.get(firm, firm) != firm for firm in owners):
        raise ValueError(f"In {dict(buyers)}, firms buy each other in a circle.")
    return pd.factorize(np.array(owners, dtype=object))[0][firms.codes]


def _require_firms(firms: pd.Categorical, named: list[Any]) -> None:
    known = firms.categories.tolist()
    if unknown := [firm for firm in named if firm not in known]:
        raise DataError(f"There is no firm {unknown[0]!r}. They are such as {known[0]!r}.")
