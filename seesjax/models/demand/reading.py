"""From a frame of products to the arrays of a demand model."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seesjax import DataError, Formula, ModelError
from seesjax.extend import MEMBERS, PRESENT, SOURCE, Data, Frame, by_market
from seesjax.models.demand.prices import read_price_terms

if TYPE_CHECKING:
    from seesjax.models.demand.logit import LogitDemand


def covariates(model: "LogitDemand", frame: Frame) -> Data:
    arrays = products(model, frame)
    arrays["z"] = _instruments(model.linear, model.excluded, model.suspects, frame)
    if others := [frame.labels(name) for name in model.absorb if name != model.market]:
        arrays["groups"] = np.column_stack(others)
    if model.market in model.absorb:
        arrays[model.market] = frame.labels(model.market)
    if model.quality is not None:
        arrays["quality"] = frame.numeric(model.quality)
    if (supply := model.supply) is not None:
        arrays |= price_terms(model, frame, model.prices) | {"firms": frame.labels(model.firm)}
        arrays["cost_z"] = _instruments(supply.costs, supply.excluded, model.suspects, frame)
    if model.micro is not None:
        arrays["surveyed"] = model.micro.of_products(frame)
    data = by_market(model.market, frame, arrays)
    if model.micro is not None:
        data["covered"] = model.micro.covering(market_labels(model, frame, data))
        if not data["covered"].any(axis=0).all():
            raise DataError("A survey's `markets` name none of the markets in the data.")
    return data | model.agents.of(market_labels(model, frame, data))


def products(model: "LogitDemand", frame: Frame) -> Data:
    """What describes each product in utility and in costs."""
    arrays = model.characteristics(frame)
    if model.supply is not None:
        arrays["cost_x"] = model.supply.costs.matrix(frame)
    if model.nests is not None:
        # Numbered within each market, so that the matrix is only as wide as one market needs.
        labels = pd.Series(frame.labels(model.nests)).groupby(frame.labels(model.market))
        codes = labels.rank(method="dense").to_numpy(int) - 1
        arrays["nests"] = np.eye(codes.max() + 1)[codes]
    return arrays


def price_terms(model: "LogitDemand", frame: Frame, name: str) -> Data:
    """The arrays of `PriceTerms`, with the prices in the column `name`."""
    formulas, table = (model.linear, *model.varying), frame.to_pandas()
    if name not in model.utility_columns:
        raise ModelError(f"No term of utility reads the column {name!r}. Name it in `prices`.")
    if model.shares in model.utility_columns:
        raise ModelError(
            f"A term of utility reads the {model.shares!r} themselves, which move with prices. "
            "For a nested logit, leave that term out and give `nests`."
        )

    def columns(prices: np.ndarray) -> np.ndarray:
        return np.hstack(
            list(model.characteristics(Frame(table.assign(**{name: prices}))).values())
        )

    return read_price_terms(columns, frame.numeric(name), [x for f in formulas for x in f.names])


def outcomes(model: "LogitDemand", frame: Frame) -> Data:
    shares, markets = frame.numeric(model.shares), frame.categorical(model.market)
    labels = markets.categories.tolist()
    if (shares <= 0).any():
        first = np.argmax(shares <= 0)
        raise DataError(
            f"Shares must be positive, but market {labels[markets.codes[first]]!r} has "
            f"{shares[first]:.15g} in column {model.shares!r}, {frame.where(shares <= 0)}."
        )
    arrays = {"shares": shares}
    if model.supply is not None:
        arrays["prices"] = frame.numeric(model.prices)
        if (wrong := arrays["prices"] <= 0).any():
            raise DataError(f"A supply side needs positive prices, unlike {frame.where(wrong)}.")
    if model.micro is not None:
        arrays["reported"] = model.micro.reported(frame)
    data, sums = by_market(model.market, frame, arrays), np.bincount(markets.codes, shares)
    # Importance weights need not sum to 1, and no δ gives shares beyond their sum.
    masses = model.masses(model.agents.of(market_labels(model, frame, data)))  # type: ignore[arg-type]
    wholes = np.broadcast_to(masses.sum(-1), sums.shape)
    if (full := sums >= np.minimum(wholes, 1) * (1 - 1e-12)).any():
        first = np.argmax(full)
        whole = "1" if wholes[first] > 1 - 1e-9 else f"its agents' weights ({wholes[first]:g})"
        raise DataError(
            f"The shares of market {labels[first]!r} sum to {sums[first]:.6g}. They must sum "
            f"to less than {whole}, which leaves a share for the outside good."
        )
    odds = data[PRESENT] * np.log(data["shares"] / (wholes - sums)[:, None])
    return {name: data[name] for name in arrays} | {"log_odds": odds}


def exogenous(formula: Formula, suspects: Collection[str]) -> list[int]:
    """The formula's columns that read none of the `suspects`, and so are their own instruments."""
    longest_first = sorted(map(re.escape, formula.columns), key=len, reverse=True)
    column = re.compile(rf"(?<![\w.])(?:{'|'.join(longest_first)})(?!\w)")
    read = (set(column.findall(name)) for name in formula.names)
    return [j for j, columns in enumerate(read) if columns.isdisjoint(suspects)]


def instrument_names(
    formula: Formula, excluded: Formula, suspects: Collection[str]
) -> tuple[str, ...]:
    own = (formula.names[j] for j in exogenous(formula, suspects))
    return tuple(dict.fromkeys([*own, *excluded.names]))


def _instruments(
    formula: Formula, excluded: Formula, suspects: Collection[str], frame: Frame
) -> np.ndarray:
    matrix, names = (
        np.hstack([formula.matrix(frame), excluded.matrix(frame)]),
        formula.names + excluded.names,
    )
    return matrix[:, [names.index(x) for x in instrument_names(formula, excluded, suspects)]]


def market_labels(model: "LogitDemand", frame: Frame, data: Data) -> np.ndarray:
    labels = frame.categorical(SOURCE if SOURCE in frame else model.market)
    return np.asarray(labels)[data[MEMBERS][:, 0]]
