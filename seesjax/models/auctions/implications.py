"""What lies behind the bids that were made: the bidders' values, and each auction's factor."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax import ModelError
from seesjax.extend import UNIT, Data, Function, Row, Theta, kernel
from seesjax.models.auctions.censoring import Auctions
from seesjax.models.auctions.curve import invert, with_slope
from seesjax.models.auctions.factor import at_nodes, log_chances
from seesjax.models.auctions.likelihood import staying_out
from seesjax.models.auctions.quantiles import quantiles
from seesjax.models.auctions.solving import Sample, estimates
from seesjax.models.auctions.table import BidTable

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

_BATCH = 1024


def values(model: "Auction", fitted: Any, data: Any) -> pd.DataFrame:
    sample = Sample.of(model, fitted, data)
    model, frame, rows = sample.model, sample.frame, sample.rows
    exact = model.factor is None and model.reserve is None
    function, index = _on_the_curve if exact else _by_table, pd.RangeIndex(frame.n_rows)
    if data is None:
        table = fitted.derive(function, index=index)
    else:
        table = estimates(model, fitted, index, function, rows)
    value, paid = table.loc["value"], np.exp(rows["log_bid"])
    implied = pd.DataFrame({"value": value["estimate"].to_numpy()}, index=frame.index)
    implied["markup"] = np.abs(implied["value"] / paid - 1)
    if "std_error" in value:
        errors = value["std_error"].to_numpy()
        implied = implied.assign(value_std_error=errors, markup_std_error=errors / paid)
    implied[~sample.made | (table.loc["explained", "estimate"].to_numpy() < 0.5)] = np.nan
    if exact and "step" not in rows:
        return implied.assign(quantile=table.loc["quantile", "estimate"].to_numpy())
    return implied.assign(quantile=quantiles(sample, sample.table()).alone)


def posterior(model: "Auction", fitted: Any, data: Any) -> pd.DataFrame:
    sample = Sample.of(model, fitted, data)
    if sample.model.factor is None:
        raise ModelError("This auction has no hidden factor. Give it `heterogeneity=True`.")
    return factors(sample, sample.table())


def factors(sample: Sample, table: BidTable) -> pd.DataFrame:
    """A row for each auction."""
    heads, name = np.unique(sample.rows[UNIT]), sample.model.unit_column
    found = _factors(sample.model, sample.theta, table, sample.rows)[heads]
    index = pd.Index(np.asarray(sample.frame.categorical(name))[heads], name=name)
    frame = pd.DataFrame(found, index, ["factor", "factor_std", "stray"])
    frame.loc[frame["stray"] > 0.5, ["factor", "factor_std"]] = np.nan
    return frame


@kernel
def _factors(model: "Auction", theta: Any, table: BidTable, data: Data) -> Array:
    log_factors, chances, stray = _posterior(model, Theta(theta, model.names), table, data)
    mean = jnp.sum(chances * jnp.exp(log_factors), axis=1)
    variance = jnp.sum(chances * (jnp.exp(log_factors) - mean[:, None]) ** 2, axis=1)
    return jnp.column_stack([mean, jnp.sqrt(variance), stray])


def _posterior(
    model: "Auction", theta: Theta, table: BidTable, data: Data
) -> tuple[Array, Array, Array]:
    """For each row: log factors, their chances given its auction's bids, and that of a stray."""
    auctions, heads = Auctions.of(data, model.sign), data[UNIT]
    nodes, terms = jax.vmap(lambda row: at_nodes(model, table, theta, row, auctions.at(row)))(data)
    totals = jax.ops.segment_sum(terms, heads, len(heads))[heads]
    own, stray = jax.vmap(lambda total, row: log_chances(model, total, theta, row))(totals, data)
    stray = jnp.where(auctions.bids[heads] > 0, jax.nn.sigmoid(stray - own), 0.0)
    return nodes, jax.nn.softmax(totals[:, :-1], axis=1), stray


def _by_table(model: "Auction", theta: Theta, p: Function, data: Data) -> dict[str, Array]:
    """A margin is 1 over the rate at which the chance of winning grows with the bid."""
    table, kinds = model.table(p, theta), jnp.arange(len(model.bidders.labels))

    def given(row: Row, log_factor: Array) -> tuple[Array, Array]:
        shift = model.log_scale(theta, row) + log_factor
        floor, log_bid = model.floor(row, shift), row["log_bid"] - shift
        offers = table.at(row["mix"], floor)
        share = offers.share(log_bid)
        below, density = jax.vmap(lambda k: (offers.cdf(k, share), offers.density(k, share)))(kinds)
        if floor is not None and model.bidders.potential:
            out = staying_out(model, theta, floor)
            below, density = out + (1 - out) * below, (1 - out) * density
        rivals = jnp.asarray(model.bidders.mixes)[row["mix"]] - (kinds == row["kind"])
        growth = jnp.sum(rivals * density / jnp.maximum(below, 1e-30)) * offers.stretch(log_bid)
        value = jnp.exp(log_bid) * (1 + model.sign / growth)
        value = jnp.clip(value, table.support.ends.min(), table.support.ends.max())
        return value * jnp.exp(shift), (share > -1e-9) & (share < 1)

    if model.factor is None:
        value, inside = jax.vmap(given, (0, None))(data, jnp.zeros(()))
        return {"value": value, "explained": inside * 1.0}
    log_factors, chances, stray = _posterior(model, theta, table, data)
    value, _ = jax.vmap(jax.vmap(given, (None, 0)))(data, log_factors)
    return {"value": jnp.sum(chances * value, axis=1), "explained": 1 - stray}


def _on_the_curve(model: "Auction", theta: Theta, p: Function, data: Data) -> dict[str, Array]:
    def implied(row: Row) -> dict[str, Array]:
        curve, log_scale = model.curve(p.of(row), theta), model.log_scale(theta, row)
        support, top = curve.mix.support, curve.bid(jnp.ones(()))
        position = support.position(row["log_bid"] - log_scale)
        inside = (position > 0) & (position < top)
        target = jnp.where(inside, position, top / 2)
        t = invert(curve.bid, target)
        # A step that goes nowhere, and carries the derivative.
        bid, slope = with_slope(curve.bid, t)
        point = curve.at(t + (target - bid - lax.stop_gradient(target - bid)) / slope)
        rank = jnp.where(inside, jnp.clip(point.ranks[row["kind"]], 1e-15, 1 - 1e-15), position > 0)
        return {
            "value": support.value(point.values[row["kind"]]) * jnp.exp(log_scale),
            "explained": inside * 1.0,
            "quantile": rank if model.winner == "highest" else 1 - rank,
        }

    return lax.map(implied, data, batch_size=_BATCH)
