"""The distribution of bids in every equilibrium, as splines that are cheap to read many times.

A bid is held as its *share* of the way from the least aggressive bid to the most. A reserve lies
at a position among the values, its *floor*, which differs between auctions and moves with θ. So
each mix is solved at a few `LEVELS` of the floor, and the splines run across those too.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.models.auctions.curve import Curve, Support, with_slope

LEVELS = np.arange(16) / 16
HIGHEST_FLOOR = 1 - 1e-6
EXTREME_OF = 150
"""The tails begin at the expected extreme of this many bids, far outside any censoring."""
_CELLS = 128


class BidTable(eqx.Module):
    """Coefficients of cubic B-splines. The axis for levels has length 1 if there is only one.

    Attributes:
        cdfs: By mix, kind, level and share: the chance of a less aggressive bid, given a bid.
        ranges: By mix and level: the log position of the top bid beyond the floor, the shares at
            which the two tails begin, and the mean and the variance of the log bid.
        rooted: Whether bids crowd at the reserve, so that splines run along the share's root.
    """

    cdfs: Array
    ranges: Array
    support: Support
    rooted: bool = eqx.field(static=True)

    @staticmethod
    def of(cdfs: Array, ranges: Array, support: Support, rooted: bool) -> "BidTable":
        """From `tabulate`, with leading axes for the mixes and the levels."""
        cdfs, ranges = splined(cdfs), splined(ranges)
        return BidTable(cdfs.swapaxes(1, 2), ranges, support, rooted)

    def at(self, mix: Array, floor: Array | None) -> "Offers":
        start, weights = _levels(self.ranges.shape[1], floor)
        log_top, first, last, mean, variance = jnp.unstack(at_floor(self.ranges, mix, floor))
        bottom = jnp.zeros(()) if floor is None else floor
        width = jnp.exp(log_top) * (1 - bottom)
        return Offers(self, mix, start, weights, bottom, width, first, last, mean, variance)


class Offers(NamedTuple):
    """The bids of one auction, in units of its scale. Their positions run `width` from `bottom`."""

    table: BidTable
    mix: Array
    level: Array
    weights: Array | None
    bottom: Array
    width: Array
    first: Array
    last: Array
    mean: Array
    variance: Array

    def share(self, log_bid: Array) -> Array:
        return (self.table.support.position(log_bid) - self.bottom) / self.width

    def log_bid(self, share: Array | float) -> Array:
        return self.table.support.log_value(self.bottom + self.width * share)

    def cdf(self, kind: Array, share: Array) -> Array:
        return self._read(kind, share)[0]

    def density(self, kind: Array, share: Array) -> Array:
        """That of the share, which is taken to be inside the range."""
        return jnp.maximum(self._read(kind, share)[1], 1e-30)

    def stretch(self, log_bid: Array) -> Array:
        """How fast the share moves with the log bid."""
        return jnp.abs(with_slope(self.table.support.position, log_bid)[1]) / self.width

    def _read(self, kind: Array, share: Array) -> tuple[Array, Array]:
        share, rooted = jnp.clip(share, 1e-14, 1.0), self.table.rooted
        along = jnp.sqrt(share) if rooted else share
        cell, x = _cell(along * _CELLS, _CELLS)
        window = (1, 1, 1 if self.weights is None else 4, 4)
        block = _slice(self.table.cdfs, (self.mix, kind, self.level, cell), window)[0, 0]
        points = block[0] if self.weights is None else jnp.sum(self.weights[:, None] * block, 0)
        a, b, c, d = jnp.unstack(points)
        linear, square, cube = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
        slope = _CELLS * (linear + x * (2 * square + 3 * x * cube))
        chance = b + square / 3 + x * (linear + x * (square + x * cube))
        return chance, slope / (2 * along) if rooted else slope


def tabulate(curve: Curve) -> tuple[Array, Array]:
    """One equilibrium's part of the `cdfs` and the `ranges`."""
    mix, (points, slopes) = curve.mix, curve.sampled()
    top, ranks, rises = points.bid[-1], points.ranks, slopes.ranks
    along, runs = points.bid / top, slopes.bid / top
    grid = np.linspace(0, 1, _CELLS + 1)
    if mix.some_stay_out:
        out = mix.ranks(jnp.zeros(()))
        bidding = jnp.maximum(1 - out, 1e-14)
        ranks, rises = (ranks - out) / bidding, rises / bidding
        along = jnp.sqrt(jnp.maximum(along, 1e-20))
        runs = runs / (2 * along)
    inner = _interpolate(along, runs, ranks, rises, grid[1:-1]).T
    cdfs = jnp.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0.0, 1.0)))

    shares = grid**2 if mix.some_stay_out else grid
    pooled = mix.counts @ cdfs / mix.counts.sum()
    middle, gaps = (pooled[1:] + pooled[:-1]) / 2, np.diff(shares)
    first, last = gaps @ (1 - middle) ** EXTREME_OF, 1 - gaps @ middle**EXTREME_OF
    logs = mix.support.log_value(top * (shares[1:] + shares[:-1]) / 2)
    mean = jnp.diff(pooled) @ logs
    variance = jnp.diff(pooled) @ (logs - mean) ** 2
    ranges = jnp.stack([jnp.log(jnp.maximum(top, 1e-12)), first, last, mean, variance])
    return cdfs @ _sharpening(_CELLS + 1), ranges


def splined(by_level: Array) -> Array:
    """The coefficients of the spline through values whose second axis runs over the levels."""
    count = by_level.shape[1]
    if count == 1:
        return by_level
    # Not-a-knot ends: the fourth differences vanish there.
    system = (4 * np.eye(count + 2) + np.eye(count + 2, k=1) + np.eye(count + 2, k=-1)) / 6
    system[0, :5] = system[-1, -5:] = 1, -4, 6, -4, 1
    return jnp.einsum("cl,ml...->mc...", np.linalg.inv(system)[:, 1:-1], by_level)


def at_floor(coefficients: Array, mix: Array, floor: Array | None) -> Array:
    """One mix's vector of `splined` values at this floor."""
    start, weights = _levels(coefficients.shape[1], floor)
    if weights is None:
        return coefficients[mix, 0]
    block = _slice(coefficients, (mix, start, 0), (1, 4, coefficients.shape[2]))[0]
    return jnp.sum(weights[:, None] * block, axis=0)


def _levels(count: int, floor: Array | None) -> tuple[Array, Array | None]:
    """The first of the four coefficients that a floor reads, and their weights."""
    if count == 1 or floor is None:
        return jnp.zeros((), int), None
    cell, x = _cell(jnp.minimum(floor, LEVELS[-1]) / LEVELS[1], len(LEVELS) - 1)
    y = 1 - x
    return cell, jnp.stack([y**3, 4 - 3 * x * x * (1 + y), 4 - 3 * y * y * (1 + x), x**3]) / 6


def _cell(place: Array, cells: int) -> tuple[Array, Array]:
    cell = jnp.clip(lax.stop_gradient(place).astype(int), 0, cells - 1)
    return cell, place - cell


def _slice(array: Array, corner: tuple[Array | int, ...], window: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(array, corner, window, allow_negative_indices=False)


def _sharpening(count: int) -> np.ndarray:
    """From values to coefficients, taking off the blur that a B-spline adds. The ends stay put."""
    inner = np.eye(count)
    inner[:, 1:-1] -= np.diff(np.eye(count), 2) / 6
    return np.column_stack([2 * inner[:, 0] - inner[:, 1], inner, 2 * inner[:, -1] - inner[:, -2]])


def _interpolate(xs: Array, runs: Array, ys: Array, rises: Array, targets: np.ndarray) -> Array:
    """Hermite's cubics through a curve, kept rising where its last digits are noise."""
    knots = jnp.column_stack([xs, ys, rises / jnp.maximum(runs, 1e-12)[:, None]])
    pairs = jnp.stack([knots[:-1], knots[1:]], axis=1)

    def at(target: Array) -> Array:
        ends = pairs[jnp.sum(xs[1:-1] < target)]
        heights, slopes = jnp.split(ends[:, 1:], 2, axis=1)
        width, chord = jnp.maximum(ends[1, 0] - ends[0, 0], 1e-12), heights[1] - heights[0]
        x = jnp.clip((target - ends[0, 0]) / width, 0, 1)
        left, right = jnp.unstack(jnp.minimum(slopes * width, 3 * chord))
        square, cube = 3 * chord - 2 * left - right, left + right - 2 * chord
        return heights[0] + x * (left + x * (square + x * cube))

    return jax.vmap(at)(jnp.asarray(targets))
