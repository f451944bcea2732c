"""What is learnt from the bids ahead of θ: a regression, and which bids to censor."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.extend import UNIT, Data, Row, linalg

SOFT_EDGE = 1 / 6
"""With a factor, the ends of the range of bids are blurred by this share of a rounding step."""
_PASSES = 8
# Residuals beyond this many standard deviations lose weight.
_HUBER = 2.0
# The bid on a threshold is not beyond it, however its sum was rounded.
_ROUNDING = 1e-9
# In standard deviations. The top bid rises with the reserve, so thresholds are set within bands.
_BANDS = np.array([-0.7, 0.0, 0.7])


class Regression(NamedTuple):
    """A robust fit of log bids to the covariates, with a constant for each mix and kind.

    `spread` is the residuals' standard deviation, and `location` their overall mean.
    """

    slopes: Array
    location: Array
    spread: Array


class Censoring(eqx.Module):
    """The lower and the upper threshold, in each mix, for the regression's residual.

    With a reserve there are thresholds for each band of reserves, and a second pair for the bid's
    distance from the reserve. A bid is censored if it is beyond either.
    """

    slopes: Array
    thresholds: Array
    bands: Array | None = None

    def apply(self, row: Row) -> tuple[Array, Array]:
        """The log bid, or its threshold if it is beyond one; and -1, 0 or 1 for which."""
        fit, thresholds = row["scale"] @ self.slopes, jnp.asarray(self.thresholds)
        if self.bands is None:
            lower, upper = fit + thresholds[row["mix"]]
        else:
            pairs = thresholds[_cell(row, self.slopes, self.bands)]
            pairs = pairs + jnp.stack([fit, row["log_reserve"]])[:, None]
            upper = pairs[:, 1].min()
            lower = jnp.minimum(pairs[:, 0].max(), upper)
        excess = row["log_bid"] - jnp.clip(row["log_bid"], lower, upper)
        return row["log_bid"] - excess, jnp.where(jnp.abs(excess) > _ROUNDING, jnp.sign(excess), 0)


class Auctions(NamedTuple):
    """Facts about each auction's log bids, held at the position of its first row.

    `best` and `worst` are the most and the least aggressive, as near each other as rounding allows.
    `squares` sums the squared distances from the `mean`.
    """

    rows: Array
    bids: Array
    best: Array
    worst: Array
    mean: Array
    squares: Array

    @staticmethod
    def of(data: Data, sign: int) -> "Auctions":
        heads, logs = data[UNIT], data["log_bid"]
        made = data.get("made", jnp.ones(len(logs)))

        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values, heads, len(heads))

        def furthest(towards: int) -> Array:
            slack = (0.5 + SOFT_EDGE) * data.get("step", 0.0) * jnp.exp(-logs)
            reach = towards * (logs + jnp.log(jnp.maximum(1 - towards * slack, 0.01)))
            found = jax.ops.segment_max(jnp.where(made > 0, reach, -jnp.inf), heads, len(heads))
            return jnp.where(bids > 0, towards * found, logs)

        bids = total(made)
        mean = total(made * logs) / jnp.maximum(bids, 1)
        squares = total(made * (logs - mean[heads]) ** 2)
        rows = total(jnp.ones(len(logs)))
        return Auctions(rows, bids, furthest(sign), furthest(-sign), mean, squares)

    def at(self, row: Row) -> "Auctions":
        return jax.tree.map(lambda x: jnp.asarray(x)[row[UNIT]], self)

    def spread(self, weights: Array) -> Array:
        """The standard deviation of log bids within an auction, with little say for strays."""
        freedom = jnp.maximum(self.bids - 1, 0)
        sizes = jnp.sqrt(self.squares / jnp.maximum(freedom, 1))
        mean = jnp.average(sizes, weights=weights * freedom + 1e-300)
        return 1.1 * jnp.average(jnp.minimum(sizes, 4 * mean), weights=weights * freedom + 1e-300)


def regress(data: Data, weights: Array, shape: tuple[int, int]) -> Regression:
    """Huber's regression. `shape` is (mixes, kinds)."""
    design, cells, count = data["scale"], data["mix"] * shape[1] + data["kind"], shape[0] * shape[1]
    columns = jnp.column_stack([design, data["log_bid"]])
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
    slopes, spread, trust = lax.fori_loop(0, _PASSES, refit, start)
    return Regression(slopes, jnp.average(data["log_bid"] - design @ slopes, weights=trust), spread)


def censor(
    data: Data, weights: Array, slopes: Array, mixes: int, shares: tuple[float, float]
) -> Censoring:
    """Censor these `shares` of each mix's bids, below and above."""
    residuals = data["log_bid"] - data["scale"] @ slopes
    if "log_reserve" not in data:
        return Censoring(slopes, _thresholds(residuals, weights, data["mix"], mixes, shares))
    reserves = data["log_reserve"] - data["scale"] @ slopes
    mean = jnp.average(reserves, weights=weights)
    bands = mean + _BANDS * jnp.sqrt(jnp.average((reserves - mean) ** 2, weights=weights))
    cells, count = _cell(data, slopes, bands), mixes * (len(_BANDS) + 1)
    both = jnp.stack([residuals, data["log_bid"] - data["log_reserve"]])
    found = jax.vmap(lambda x: _thresholds(x, weights, cells, count, shares), out_axes=1)(both)
    return Censoring(slopes, found, bands)


def _cell(rows: Data, slopes: Array, bands: Array) -> Array:
    reserves = rows["log_reserve"] - rows["scale"] @ slopes
    return rows["mix"] * (len(bands) + 1) + jnp.sum(reserves[..., None] > bands + _ROUNDING, -1)


def _thresholds(
    values: Array, weights: Array, groups: Array, count: int, shares: tuple[float, float]
) -> Array:
    """In each group, the outermost values that have these shares of its weight beyond them."""
    groups, values, weights = lax.sort((groups, values, weights), num_keys=2)
    totals = jax.ops.segment_sum(weights, groups, count)
    through = (jnp.cumsum(weights) - (jnp.cumsum(totals) - totals)[groups]) / totals[groups]

    def next_inside(values: Array, reached: Array, share: float) -> Array:
        """Equal values go together, so that a weight of 2 does what a repeated row does."""

        def least(among: Array) -> Array:
            counted = jnp.where(among & (weights > 0), values, jnp.inf)
            return jax.ops.segment_min(counted, groups, count)

        return least(values > least(reached >= share - _ROUNDING)[groups])

    lower = next_inside(values, through, shares[0])
    upper = -next_inside(-values, 1 - through + weights / totals[groups], shares[1])
    lower = jnp.where(lower < jnp.inf, lower, -jnp.inf)
    upper = jnp.where(upper > -jnp.inf, upper, jnp.inf)
    # In a group of very few bids they can cross, and then only the larger share is censored.
    if shares[0] < shares[1]:
        return jnp.stack([jnp.where(lower > upper, -jnp.inf, lower), upper], axis=1)
    return jnp.stack([lower, jnp.where(lower > upper, jnp.inf, upper)], axis=1)
