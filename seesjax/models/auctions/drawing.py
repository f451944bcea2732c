"""Draw the bids of given auctions."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from seesjax import ModelError
from seesjax.extend import UNIT, Data, Function, Row, Theta
from seesjax.models.auctions.curve import invert
from seesjax.models.auctions.likelihood import staying_out

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction


def draw_bids(model: "Auction", key: Array, p: Function, theta: Theta, data: Data) -> Data:
    bidders, shape = model.bidders, data["mix"].shape
    if not bidders.all_listed:
        raise ModelError(
            "Who bids is a part of what is drawn, so a simulation needs a row for each potential "
            "bidder. Pass such `covariates=`, as from the model's `lineup(mix, ...)`."
        )
    shifts = jax.vmap(lambda row: model.log_scale(theta, row))(data)
    if model.factor is not None:
        normals = jax.random.normal(jax.random.fold_in(key, 1), shape)[data[UNIT]]
        shifts += jax.vmap(model.factor.draw, (None, 0))(theta, normals)

    def draw(row: Row, rank: Array, shift: Array) -> tuple[Array, Array]:
        floor, kind = model.floor(row, shift), row["kind"]
        if floor is None:
            curve = model.curve(p.of(row), theta)
            t = invert(lambda t: curve.at(t).ranks[kind], rank)
            return jnp.log(model.range().value(curve.bid(t))) + shift, jnp.array(True)
        out = staying_out(model, theta, floor)[kind] if bidders.potential else 0.0
        offers, made = model.table(p, theta).at(row["mix"], floor), rank > out
        root = invert(lambda x: offers.cdf(kind, x**2), jnp.abs(rank - out) / (1 - out))
        # Where even the best value misses the reserve, a bidder who is there bids the reserve.
        gap = jnp.maximum(model.sign * (offers.log_bid(root**2) + shift - row["log_reserve"]), 0)
        return row["log_reserve"] + model.sign * gap * made, made

    log_bids, made = jax.vmap(draw)(data, jax.random.uniform(key, shape), shifts)
    if model.rounding:
        steps = jnp.maximum(jnp.round(jnp.exp(log_bids) / data["step"]), 1)
        log_bids = jnp.log(steps * data["step"])
    if not bidders.potential:
        return {"log_bid": log_bids}
    seen = {bidders.bid: jnp.where(made, jnp.exp(log_bids), jnp.nan)}
    return seen | {"log_bid": log_bids, "made": made}
