"""Instruments for demand: from rivals' characteristics, and the feasible optimal ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import Formula, prepare
from seesjax.extend import (
    Data,
    Frame,
    Theta,
    absorb,
    by_market,
    compiled,
    equilibrium,
    flat,
    instruments_of,
    lay_out,
    members,
    require_choice,
    slots,
)
from seesjax.models.demand import drawing, reading
from seesjax.models.demand.logit import LogitDemand


def characteristic_sums(
    data: Any, terms: str, *, market: str = "market_ids", firm: str = "firm_ids"
) -> pd.DataFrame:
    """Each term's sum over a firm's other products in the market, and over its rivals' products.

    These are the instruments of Berry, Levinsohn and Pakes (1995). The intercept's count products.
    The columns are `own_<term>` and `rival_<term>`.
    """
    frame = Frame(data)
    return _over_pairs(frame, Formula(terms).bind(frame), market, firm, lambda x: x[None])


def differentiation_instruments(
    data: Any,
    terms: str,
    *,
    version: str = "local",
    market: str = "market_ids",
    firm: str = "firm_ids",
) -> pd.DataFrame:
    """How crowded each product's neighbourhood is in each term (Gandhi and Houde 2019).

    The "local" version counts the products within a standard deviation of all differences, and
    the "quadratic" one sums squared differences. The columns are `own_<term>` and `rival_<term>`.
    """
    require_choice(version, ("local", "quadratic"), "version")
    frame = Frame(data)
    formula = Formula(terms, intercept=False).bind(frame)

    def squares(x: np.ndarray) -> np.ndarray:
        return (x[:, None] - x[None]) ** 2

    quadratic = _over_pairs(frame, formula, market, firm, squares)
    if version == "quadratic":
        return quadratic
    sizes = np.bincount(frame.labels(market))
    variance = quadratic.to_numpy().sum(axis=0).reshape(2, -1).sum(axis=0) / (sizes @ (sizes - 1))
    return _over_pairs(frame, formula, market, firm, lambda x: squares(x) < variance)


def optimal_instruments(result: Any) -> pd.DataFrame:
    """Chamberlain's instruments at a fit of `LogitDemand`, where every unobservable is 0.

    Prices there are those of the supply side, or else those that the instruments predict. There
    is a column `demand<k>` for each parameter that is not its own instrument, and with a supply
    side a column `supply<k>` too. Join them to the data, and fit again with them.
    """
    model, frame = result.model, Frame(result.data)
    if not isinstance(model, LogitDemand) or not result.converged:
        raise ValueError("`optimal_instruments` takes a converged fit of LogitDemand.")
    data, expected = prepare(model, result.data, missing="drop")[1], None
    places, weights = slots(data), data["present"].ravel()
    if model.supply is None and model.prices in model.utility_columns:
        data |= by_market(model.market, frame, reading.price_terms(model, frame, model.prices))
        z = np.asarray(instruments_of(model, data, weights))[places]
        within = np.asarray(absorb(model, data, weights, flat(data["listed"], data)))[places, 0]
        surprise = within - z @ np.linalg.lstsq(z, within)[0]
        expected = data["listed"] - lay_out(surprise, data) * (
            model.prices in model.suspects or model.prices not in model.linear.columns
        )
    residuals, slopes = (
        np.asarray(x)[places]
        for x in _expected_slopes(model, result.params.to_numpy(), data, expected)
    )
    own = [model.linear.names[j] for j in reading.exogenous(model.linear, model.suspects)]
    if model.supply is not None:
        own += [
            model.supply.names[j] for j in reading.exogenous(model.supply.costs, model.suspects)
        ]
    wanted = [j for j, name in enumerate(model.names) if name not in (*own, *result.fixed)]
    scaled = np.linalg.inv(np.atleast_2d(np.cov(residuals.T, ddof=0))) @ slopes[..., wanted]
    sides = zip(("demand", "supply"), scaled.swapaxes(0, 1), strict=False)
    return pd.DataFrame(
        {f"{side}{k}": x for side, part in sides for k, x in enumerate(part.T)}, frame.index
    )


@compiled
def _expected_slopes(
    model: LogitDemand, theta: Array, data: Data, prices: Array | None
) -> tuple[Array, Array]:
    """The residuals, and their derivatives in θ in markets that have none."""

    def residuals(vector: Array, data: Data) -> tuple[Array, Array]:
        delta = equilibrium(model, vector, data)[0]
        each = jax.vmap(model.moments, (0, None, 0))(delta, Theta(vector, model.names), data)
        return flat(each, data), delta

    named, (found, delta) = Theta(theta, model.names), residuals(theta, data)
    found = absorb(model, data, data["present"].ravel(), found)
    delta = delta - found[:, 0].reshape(delta.shape)
    if model.supply is not None:
        prices = jax.vmap(lambda *at: drawing.prices_at(model, named, *at))(
            delta, jnp.zeros_like(delta), data
        )
    calm = jax.vmap(lambda *at: drawing.observed_at(model, named, *at))(delta, prices, data)[1]
    return found, jax.jacfwd(lambda vector: residuals(vector, data | calm)[0])(theta)


def _over_pairs(
    frame: Frame,
    formula: Formula,
    market: str,
    firm: str,
    measure: Callable[[np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """Sums of `measure`, which is (products, other products, terms), by who owns the other."""
    x, firms = formula.matrix(frame), frame.labels(firm)
    sums = np.zeros((len(x), 2, x.shape[1]))
    for rows in members(frame.labels(market)):
        rows = rows[rows >= 0]
        together = firms[rows, None] == firms[rows]
        for side, others in enumerate((together & ~np.eye(len(rows), dtype=bool), ~together)):
            sums[rows, side] = np.sum(others[..., None] * measure(x[rows]), axis=1)
    names = [f"{side}_{name}" for side in ("own", "rival") for name in formula.names]
    return pd.DataFrame(sums.reshape(len(x), -1), frame.index, names)
