"""What to expect of an auction with any bidders and any reserve: bids, revenue, inefficiency."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.polynomial import chebyshev

from seesjax.extend import Function, Row, Theta, import_extra, require_between
from seesjax.models.auctions.bidders import Mix
from seesjax.models.auctions.curve import Curve, integral, invert, with_slope
from seesjax.models.auctions.solving import at, estimates, settled
from seesjax.models.auctions.table import at_floor, splined
from seesjax.sieves import Chebyshev

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

_SHARES = ("inefficiency", "markup", "sale")
"""The expectations that are not sums of money."""
_NODES = 160
_VALUES = 501
# The best reserve is sought among these positions, and then in narrow windows around the answer.
_WIDEST, _NARROW, _WINDOWS = (0.0, 0.95), 0.08, 6
_IN_A_WINDOW = chebyshev.chebpts2(13)


def bids(
    model: "Auction", fitted: Any, mix: Mix, values: Any, reserve: float | None
) -> pd.DataFrame:
    model, theta = settled(model, fitted)
    counts, (low, high) = model.bidders.counts([mix]), model.support
    spaced = np.geomspace if low > 0 else np.linspace
    values = spaced(low, high, _VALUES) if values is None else np.ravel(values).astype(float)
    if not np.all((low <= values) & (values <= high)):
        raise ValueError(f"`values` must lie in the support, {low:.15g} to {high:.15g}.")
    floors = None if reserve is None else _floors(model, [reserve])
    table = at(_with(model, counts, floors), theta, _bids, values)
    if reserve is not None:
        table[model.sign * (values - reserve) < 0] = np.nan
    frame = pd.DataFrame(table, pd.Index(values, name="value"), list(model.bidders.labels))
    return frame.loc[:, counts[0] > 0]


def plot_bids(model: "Auction", fitted: Any, mix: Mix, reserve: float | None) -> "Figure":
    table, bidders = bids(model, fitted, mix, None, reserve), settled(model, fitted)[0].bidders
    figure, axes = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    table.plot(ax=axes)
    limits, name = axes.get_ylim(), "value" if model.winner == "highest" else "cost"
    axes.plot(table.index, table.index, ":", color="grey", label=f"bid = {name}")
    title = f"Equilibrium bids: {bidders.describe(bidders.counts([mix])[0])}"
    axes.set(xlabel=name, ylabel="bid", ylim=limits, title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def performance(model: "Auction", fitted: Any, mixes: Sequence[Mix], reserve: Any) -> pd.DataFrame:
    model, _ = settled(model, fitted)
    counts = model.bidders.counts(mixes) if mixes else np.asarray(model.bidders.require_mixes())
    index = pd.Index([model.bidders.describe(each) for each in counts], name="mix")
    if reserve is None:
        return estimates(_with(model, counts, None), fitted, index, _compared)
    reserves = np.ravel(reserve).astype(float).tolist()
    index = pd.MultiIndex.from_product([index, reserves], names=["mix", "reserve"])
    return estimates(_with(model, counts, _floors(model, reserves)), fitted, index, _compared)


def optimal_reserve(model: "Auction", fitted: Any, mix: Mix, outside: float | None) -> pd.DataFrame:
    if outside is None and model.winner == "lowest":
        raise ValueError("The best ceiling depends on what is paid if nobody bids. Give `outside`.")
    require_between(outside := float(outside or 0), 0, math.inf, "outside", closed_below=True)
    model, _ = settled(model, fitted)
    counts, (low, high) = model.bidders.counts([mix]), _WIDEST
    for number in range(_WINDOWS):
        floors = np.r_[0, low + (high - low) * (_IN_A_WINDOW + 1) / 2]
        found = estimates(_with(model, counts, floors), fitted, None, _best, np.array(outside))
        (best,) = _floors(model, [found.loc["reserve", "estimate"]])
        if number and (best < 1e-9 or low + 1e-9 < best) and best < high - 1e-9:
            return found
        low, high = max(best - _NARROW, 0), min(best + _NARROW, 0.999)
    raise ValueError(
        f"With `outside` at {outside:g}, no best reserve was found inside the support, "
        "{:.6g} to {:.6g}. It may be best to hold no auction.".format(*model.support)
    )


def predict(model: "Auction", p: Function, theta: Theta, row: Row) -> Row:
    # Worked out for every mix, since that does not depend on the row and so is done once.
    every, shift = model.in_every_group(_expect, p, theta), model.log_scale(theta, row)
    stacked, floor = jnp.stack(list(every.values()), axis=-1), model.floor(row, shift)
    own = stacked[row["mix"]] if floor is None else at_floor(splined(stacked), row["mix"], floor)
    pairs = zip(every, own, strict=True)
    return {name: x if name in _SHARES else jnp.exp(shift) * x for name, x in pairs}


def _expect(curve: Curve) -> "OrderedDict[str, Array]":
    counts, value, ranks = curve.mix.counts, curve.mix.support.value, curve.mix.ranks

    def densities(t: Array) -> Array:
        point, slope = with_slope(curve.at, t)
        winning = counts * slope.ranks * _beating(counts, point.ranks)
        # The winner also has the best value if each rival's is below both its own and theirs.
        lesser = jax.vmap(ranks)(jnp.minimum(point.values[:, None], point.values[None]))
        efficient = counts * slope.ranks @ _beating(counts, lesser)
        below = ranks(t)
        at_most_one_above = _beating(counts, below) @ (counts * (1 - below + below / counts.sum()))
        return jnp.stack(
            [
                value(point.bid) * winning.sum(),
                value(point.values) @ winning,
                at_most_one_above * with_slope(value, t)[1],
                winning.sum() - efficient,
            ]
        )

    revenue, worth, shortfall, inefficiency = integral(densities, _NODES)
    unsold = jnp.zeros(())
    if curve.mix.some_stay_out:
        out = ranks(jnp.zeros(()))
        unsold = _beating(counts, out) @ (counts * out) / counts.sum()
    second_price = value(1.0) - shortfall - value(0.0) * unsold
    found = OrderedDict(
        revenue=revenue,
        second_price=second_price,
        advantage=revenue - second_price,
        inefficiency=inefficiency,
        markup=jnp.abs(worth / revenue - 1),
        top_bid=value(curve.bid(jnp.ones(()))),
    )
    if curve.mix.some_stay_out:
        found["sale"] = 1 - unsold
    return found


def _beating(counts: Array, chances: Array) -> Array:
    """For each kind, the chance that all its rivals fall below, from that of each one."""
    rivals = jnp.maximum(counts[None] - jnp.eye(len(counts)), 0)
    return jnp.exp(jnp.sum(rivals * jnp.log(jnp.maximum(jnp.atleast_2d(chances), 1e-300)), axis=1))


def _compared(model: "Auction", theta: Theta, p: Function) -> "OrderedDict[str, Array]":
    found = jax.tree.map(jnp.ravel, model.in_every_group(_expect, p, theta))
    if len(revenue := found["revenue"]) > 1:
        found["change"] = revenue - revenue[0]
    return found


def _best(model: "Auction", theta: Theta, p: Function, outside: Array) -> "OrderedDict[str, Array]":
    """The first floor is no reserve, and the rest are a window of Chebyshev points.

    With many bidders the payoff is almost flat in the reserve. So the slope of a second-price
    auction's payoff is taken in closed form, and only the first price's advantage is interpolated.
    """
    every = {name: x[0] for name, x in model.in_every_group(_expect, p, theta).items()}
    mix = model.bidding(theta, model.bidders.mixes[0])
    low, high = model.floors[1], model.floors[-1]
    counts, sieve = mix.counts, Chebyshev(len(_IN_A_WINDOW))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(_IN_A_WINDOW, len(_IN_A_WINDOW) - 1))

    def read(name: str, floor: Array) -> Array:
        return sieve.basis((floor - low) / (high - low)) @ to_coefficients @ every[name][1:]

    def slope(floor: Array) -> Array:
        (out, density), (reserve, pace) = (
            with_slope(f, floor) for f in (mix.ranks, mix.support.value)
        )
        second = counts * _beating(counts, out) @ ((1 - out) * pace - (reserve - outside) * density)
        advantage = with_slope(lambda x: read("advantage", x), floor)[1]
        return model.sign * (second + jnp.where(jnp.sum(counts > 0) > 1, advantage, 0.0))

    grid = low + (high - low) * (np.arange(_VALUES) + 0.5) / _VALUES
    slopes = lax.stop_gradient(jax.vmap(slope)(grid))
    cell = jnp.argmax(jnp.append(0.0, jnp.cumsum(slopes)))
    inside = (cell > 0) & (cell < _VALUES)
    cell = jnp.clip(cell, 1, _VALUES - 1)
    best = grid[cell]
    for _ in range(3):
        height, bend = with_slope(slope, best)
        best = jnp.clip(best - height / jnp.minimum(bend, -1e-300), grid[cell - 1], grid[cell])
    best = jnp.where(inside, best, jnp.where(cell == 1, low, high))
    revenue, sale = read("revenue", best), read("sale", best)
    gain = model.sign * (revenue + outside * (1 - sale) - every["revenue"][0])
    return OrderedDict(reserve=mix.support.value(best), revenue=revenue, sale=sale, gain=gain)


def _bids(model: "Auction", theta: Theta, p: Function, values: Array) -> Array:
    curve = model.curve(p.of({"mix": jnp.int64(0)}), theta)
    support, kinds = curve.mix.support, jnp.arange(len(curve.mix.counts))

    def bid(position: Array, kind: Array) -> Array:
        t = invert(lambda t: curve.at(t).values[kind], position)
        return support.value(curve.bid(jnp.where(position < 1 - 1e-12, t, 1.0)))

    positions = support.position(jnp.log(values))
    return jax.vmap(lambda position: jax.vmap(bid, (None, 0))(position, kinds))(positions)


def _floors(model: "Auction", reserves: Sequence[float]) -> np.ndarray:
    for each in reserves:
        require_between(each, 0, math.inf, "reserve", closed_below=True)
    floors = np.asarray(model.range().position(jnp.log(jnp.asarray(reserves, dtype=float))))
    if (floors >= 1).any():
        raise ValueError(
            "Nobody would meet a `reserve` of {:g}, since the support is {:.6g} to {:.6g}.".format(
                reserves[int(floors.argmax())], *model.support
            )
        )
    return np.maximum(floors, 0.0)


def _with(model: "Auction", counts: np.ndarray, floors: np.ndarray | None) -> "Auction":
    """The model for these mixes and reserves, whatever those of its data."""
    return model.with_bidders(dataclasses.replace(model.bidders, mixes=counts)).having(
        floors=np.zeros(0) if floors is None else floors
    )
