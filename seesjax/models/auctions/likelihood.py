"""A regular likelihood for bids, although the range of bids moves with θ.

The most and the least aggressive bids of each mix count only as lying beyond the next one. That
is an exact likelihood, in which no bid sits at the edge of the range and a stray has no leverage.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.extend import Data, Row, linalg
from seesjax.models.auctions.curve import Curve, CurvePoint, spaced, with_slope

_NODES = 130
_PASSES = 8
# Residuals beyond this many standard deviations lose weight.
_HUBER = 2.0
# The bid on a threshold is not beyond it, however its sum was rounded.
_ROUNDING = 1e-9
# The tails begin at the expected extreme of this many bids, far outside any threshold.
_EXTREME_OF = 150
# How much of the way from there to the edge of the range a bid is followed.
_REACH = 0.75
# The scale of the tails, as a share of the distance between them.
_TAIL = 0.05


class Censoring(eqx.Module):
    """A robust regression of log bids on the covariates, and thresholds for what it leaves.

    `thresholds` has the lower and the upper one for each mix. `spread` is the standard deviation
    within a mix and kind, and `location` the overall mean.
    """

    slopes: Array
    location: Array
    spread: Array
    thresholds: Array

    def apply(self, row: Row) -> tuple[Array, Array]:
        """The log bid, or its threshold if it is beyond one; and -1, 0 or 1 for which."""
        residual = row["log_bid"] - row["scale"] @ self.slopes
        lower, upper = jnp.asarray(self.thresholds)[row["mix"]]
        excess = residual - jnp.clip(residual, lower, upper)
        return row["log_bid"] - excess, jnp.where(jnp.abs(excess) > _ROUNDING, jnp.sign(excess), 0)


def censor(
    data: Data, weights: Array, shape: tuple[int, int], shares: tuple[float, float]
) -> Censoring:
    """Censor these `shares` of each mix's bids, below and above. `shape` is (mixes, kinds)."""
    # Any thresholds give a valid likelihood, so their noise adds none to the estimate.
    data, weights = lax.stop_gradient((data, weights))
    mixes, kinds = shape
    cells = data["mix"] * kinds + data["kind"]
    slopes, spread, trust = _regress(data["scale"], data["log_bid"], weights, cells, mixes * kinds)
    residuals = data["log_bid"] - data["scale"] @ slopes
    lower, upper = _quantiles(residuals, weights, data["mix"], mixes, shares)
    # In a mix of very few bids they can cross, and then only the larger share is censored.
    if shares[0] < shares[1]:
        lower = jnp.where(lower > upper, -jnp.inf, lower)
    else:
        upper = jnp.where(lower > upper, jnp.inf, upper)
    location = jnp.average(residuals, weights=trust)
    return Censoring(slopes, location, spread, jnp.stack([lower, upper], axis=1))


def log_chance(curve: Curve, kind: Array, position: Array, side: Array) -> Array:
    """The log density of a bid's position, or with `side` ±1, the log chance of one beyond it.

    Far from the estimate, or in a wrong model, a position can lie outside the range of bids. It
    is then drawn back inside, at a cost that grows with the logarithm of the distance.
    """
    # This table does not depend on the bid, so the bids of a mix share it.
    points, slopes = jax.vmap(lambda t: with_slope(curve.at, t))(spaced(_NODES)[1:-1])
    first, last = _tails(points, curve.mix.counts)
    excess = position - jnp.clip(position, first, last)
    room = _REACH * jnp.where(excess > 0, points.bid[-1] - last, first)
    inside = position - excess + excess * lax.rsqrt(1 + (excess / room) ** 2)
    log_rank, growth = _interpolate(points, slopes, kind, inside)
    factor = jnp.where(side > 0, jnp.expm1(-log_rank), jnp.where(side < 0, 1.0, growth))
    cost = 1.5 * jnp.log1p((excess / (_TAIL * (last - first))) ** 2)
    # To bid less than something above every bid is no surprise.
    return log_rank + jnp.log(jnp.maximum(factor, 1e-100)) - jnp.where(side * excess < 0, 0.0, cost)


def _tails(points: CurvePoint, counts: Array) -> tuple[Array, Array]:
    """The positions at which the two tails begin. They are smooth in θ."""
    ranks, gaps = points.ranks[:-1] @ counts / counts.sum(), jnp.diff(points.bid)
    lowest = points.bid[0] + gaps @ (1 - ranks) ** _EXTREME_OF
    return lowest, points.bid[-1] - gaps @ ranks**_EXTREME_OF


def _interpolate(
    points: CurvePoint, slopes: CurvePoint, kind: Array, position: Array
) -> tuple[Array, Array]:
    """A kind's log rank at a bid's position, and its slope there, from a cubic in each interval."""
    columns = jnp.broadcast_arrays(
        points.bid[:, None], slopes.bid[:, None], points.ranks, slopes.ranks
    )
    cell = jnp.sum(points.bid[1:-1] < position) + jnp.arange(2)
    bids, runs, ranks, rises = jnp.unstack(jnp.stack(columns, axis=-1)[cell, kind], axis=-1)
    width, logs = bids[1] - bids[0], jnp.log(ranks)
    left, right = jnp.unstack(rises / (ranks * runs))
    chord, x = (logs[1] - logs[0]) / width, (position - bids[0]) / width
    square, cube = 3 * chord - 2 * left - right, left + right - 2 * chord
    log_rank = logs[0] + width * x * (left + x * (square + x * cube))
    return log_rank, left + x * (2 * square + 3 * x * cube)


def _regress(
    design: Array, y: Array, weights: Array, cells: Array, count: int
) -> tuple[Array, Array, Array]:
    """Huber's regression with a constant for each cell: slopes, spread and the rows' weights."""
    columns = jnp.column_stack([design, y])
    ridge = 1e-10 * jnp.diag(weights @ design**2 + 1e-100)

    def refit(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slopes, spread, trust = state
        totals = jax.ops.segment_sum(
            jnp.column_stack([trust[:, None] * columns, trust]), cells, count
        )
        within = columns - (totals[:, :-1] / jnp.maximum(totals[:, -1:], 1e-100))[cells]
        if len(slopes):
            products = (trust[:, None] * within[:, :-1]).T @ within
            slopes = linalg.solve(products[:, :-1] + ridge, products[:, -1])
        size = jnp.abs(within[:, -1] - within[:, :-1] @ slopes)
        spread = 1.25 * jnp.average(jnp.minimum(size, 2 * _HUBER * spread), weights=weights)
        return slopes, spread, weights * jnp.minimum(1, _HUBER * spread / (size + 1e-100))

    start = jnp.zeros(design.shape[1]), jnp.float64(jnp.inf), weights
    return lax.fori_loop(0, _PASSES, refit, start)


def _quantiles(
    values: Array, weights: Array, groups: Array, count: int, shares: tuple[float, float]
) -> tuple[Array, Array]:
    """In each group, the outermost values that have these shares of its weight beyond them."""
    groups, values, weights = lax.sort((groups, values, weights), num_keys=2)
    totals = jax.ops.segment_sum(weights, groups, count)
    through = (jnp.cumsum(weights) - (jnp.cumsum(totals) - totals)[groups]) / totals[groups]

    def next_inside(values: Array, reached: Array, share: float) -> Array:
        """Equal values go together, so that a weight of 2 does what a repeated row does."""

        def least(among: Array) -> Array:
            counted = jnp.where(among & (weights > 0), values, jnp.inf)
            return jax.ops.segment_min(counted, groups, count)

        return least((values > least(reached >= share - _ROUNDING)[groups]) | (share == 0))

    lower = next_inside(values, through, shares[0])
    upper = -next_inside(-values, 1 - through + weights / totals[groups], shares[1])
    return jnp.where(lower < jnp.inf, lower, -jnp.inf), jnp.where(upper > -jnp.inf, upper, jnp.inf)
