"""A regular likelihood for independent bids, although the range of bids moves with θ.

The most and the least aggressive bids of each mix count only as lying beyond the next one. That
is an exact likelihood, in which no bid sits at the edge of the range and a stray has no leverage.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import Function, Row, Theta
from seesjax.models.auctions.curve import Curve, with_slope
from seesjax.models.auctions.table import EXTREME_OF, BidTable

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

# How much of the way from the start of a tail to the edge of the range a bid is followed.
_REACH = 0.75
# The scale of the tails, as a share of the distance between them.
_TAIL = 0.05
# The least chance that a bidder stays out, so that one who does is never impossible.
_SELDOM = 1e-6


def of_exact_bid(model: "Auction", p: Function, theta: Theta, row: Row) -> Array:
    """One bid's log-likelihood, straight from the curve. It needs no reserve and no rounding."""
    assert model.censoring is not None
    log_bid, side = model.censoring.apply(row)
    position, slope = with_slope(model.range().position, log_bid - model.log_scale(theta, row))
    # These do not depend on the row, and so are worked out once.
    nodes, cubics, tails = model.in_every_group(_cubics, p, theta)
    inside, excess, cost = _drawn_inside(position, *jnp.unstack(tails[row["mix"]]))
    cell = jnp.sum(nodes[row["mix"]] < inside)
    node, level, left, square, cube = jnp.unstack(cubics[row["mix"], cell, row["kind"]])
    x, side = inside - node, model.sign * side
    log_rank = level + x * (left + x * (square + x * cube))
    growth = (left + x * (2 * square + 3 * x * cube)) * jnp.abs(slope) * jnp.exp(-log_bid)
    factor = jnp.where(side > 0, jnp.expm1(-log_rank), jnp.where(side < 0, 1.0, growth))
    # To bid less than something above every bid is no surprise.
    return log_rank + jnp.log(jnp.maximum(factor, 1e-100)) - jnp.where(side * excess < 0, 0.0, cost)


def of_bid(model: "Auction", table: BidTable, theta: Theta, row: Row) -> Array:
    """The same from the table, for any bid, or for a bidder who stayed out."""
    assert model.censoring is not None
    shift, (log_bid, side) = model.log_scale(theta, row), model.censoring.apply(row)
    floor = model.floor(row, shift)
    offers, kind, ends = table.at(row["mix"], floor), row["kind"], jnp.stack([log_bid] * 2)
    if "step" in row:
        # A censored bid is known to lie beyond the last step that is not censored.
        bid, step = jnp.exp(row["log_bid"]), row["step"]
        steps = jnp.ceil(jnp.abs(bid - jnp.exp(log_bid)) / step - 1e-6) - 0.5
        edge = jnp.log(jnp.maximum(bid - side * steps * step, bid / 100))
        ends = jnp.where(side == 0, rounding_interval(row, model.sign), edge)
    shares, excess, costs = _drawn_inside(offers.share(ends - shift), offers.first, offers.last, 1)
    low, high = jnp.unstack(jax.vmap(offers.cdf, (None, 0))(kind, shares))
    if "step" in row:
        density = (high - low) / row["step"]
    else:
        density = offers.density(kind, shares[0]) * offers.stretch(log_bid - shift)
        density = density * jnp.exp(-log_bid)
    side = model.sign * side
    chance = jnp.where(side > 0, 1 - low, jnp.where(side < 0, high, density))
    cost = jnp.where((side >= 0) & (excess[0] > 0), costs[0], 0.0)
    cost += jnp.where((side <= 0) & (excess[1] < 0), costs[1], 0.0)
    return with_entry(model, theta, row, floor, jnp.log(jnp.maximum(chance, 1e-100)) - cost)


def with_entry(
    model: "Auction", theta: Theta, row: Row, floor: Array | None, given_a_bid: Array
) -> Array:
    """Add the log chance that this bidder bid or not, and its part of those who have no row."""
    if floor is None or "made" not in row:
        return given_a_bid
    out, own = staying_out(model, theta, floor), jnp.arange(len(row["unlisted"])) == row["kind"]
    absent = jnp.sum((row["unlisted"] + own * (1 - row["made"])) * jnp.log(out))
    return absent + row["made"] * (given_a_bid + jnp.log1p(-jnp.sum(own * out)))


def staying_out(model: "Auction", theta: Theta, floor: Array) -> Array:
    """The chance that a bidder of each kind cannot meet the reserve."""
    ranks = model.bidding(theta, jnp.ones(len(model.bidders.labels))).ranks(floor)
    return _SELDOM + (1 - 2 * _SELDOM) * ranks


def chance_of_sale(model: "Auction", theta: Theta, row: Row, shift: Array) -> Array:
    floor, counts = model.floor(row, shift), jnp.asarray(model.bidders.mixes)[row["mix"]]
    assert floor is not None
    return -jnp.expm1(jnp.sum(counts * jnp.log(staying_out(model, theta, floor))))


def rounding_interval(row: Row, sign: int) -> Array:
    """The logarithms of the least and the most aggressive bid that would be rounded to this."""
    bid = jnp.exp(row["log_bid"])
    return jnp.log(jnp.maximum(bid + jnp.array([-sign, sign]) * row["step"] / 2, bid / 100))


def _drawn_inside(
    place: Array, first: Array, last: Array, top: Array | float
) -> tuple[Array, Array, Array]:
    """A place within (0, `top`), how far this one is into a tail, and the log chance that is lost.

    Far from the estimate, or in a wrong model, a bid can lie outside the range of bids. It is then
    drawn back inside, at a cost that grows with the logarithm of the distance.
    """
    above = place > last
    excess = jnp.where(above | (place < first), place - jnp.where(above, last, first), 0.0)
    room = _REACH * jnp.where(above, top - last, first)
    inside = place - excess + excess * lax.rsqrt(1 + (excess / room) ** 2)
    return inside, excess, 1.5 * jnp.log1p((excess / (_TAIL * (last - first))) ** 2)


def _cubics(curve: Curve) -> tuple[Array, Array, Array]:
    """Nodes among the bids, a cubic for each kind's log rank between them, and the tails' ends."""
    (points, slopes), counts = curve.sampled(), curve.mix.counts
    nodes, gaps, logs = points.bid, jnp.diff(points.bid), jnp.log(points.ranks)
    growth, width = slopes.ranks / (points.ranks * slopes.bid[:, None]), gaps[:, None]
    left, right, chord = growth[:-1], growth[1:], jnp.diff(logs, axis=0) / width
    square, cube = (3 * chord - 2 * left - right) / width, (left + right - 2 * chord) / width**2
    cubics = jnp.stack(jnp.broadcast_arrays(nodes[:-1, None], logs[:-1], left, square, cube), -1)
    ranks = points.ranks[:-1] @ counts / counts.sum()
    first = nodes[0] + gaps @ (1 - ranks) ** float(EXTREME_OF)
    last = nodes[-1] - gaps @ ranks ** float(EXTREME_OF)
    return nodes[1:-1], cubics, jnp.stack([first, last, nodes[-1]])
