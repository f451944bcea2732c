"""The equilibrium of one mix of bidders, as a curve of bids and the values that make them.

Values and bids are held as *positions*, from 0 at the value that never wins to 1 at the one that
always does, so that either rule for the winner has the same equations. The curve runs along t,
the mean position of the kinds' values. Along the bid it would turn almost vertical at the top.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_T = TypeVar("_T")

_STEPS = 15
_SAMPLED = 130


class Support(eqx.Module):
    """The values at positions 0 and 1. Positive ones are spaced by their logarithms."""

    ends: np.ndarray
    origin: np.ndarray
    length: np.ndarray
    geometric: bool = eqx.field(static=True)

    def __init__(self, first: float, last: float) -> None:
        self.ends, self.geometric = np.array([first, last]), bool(min(first, last) > 0)
        first, last = np.log(self.ends) if self.geometric else self.ends
        self.origin, self.length = np.asarray(first), np.asarray(last - first)

    def value(self, position: Array | float) -> Array:
        line = self.origin + self.length * position
        return jnp.exp(line) if self.geometric else line

    def position(self, log_value: Array) -> Array:
        return ((log_value if self.geometric else jnp.exp(log_value)) - self.origin) / self.length

    def log_value(self, position: Array | float) -> Array:
        line = self.origin + self.length * jnp.asarray(position)
        return line if self.geometric else jnp.log(jnp.maximum(line, 1e-100))

    def beyond(self, floor: Array) -> Self:
        """The part from the position `floor` to 1."""
        ends = jnp.stack([self.value(floor), self.ends[1]])
        parts = ends, self.origin + self.length * floor, self.length * (1 - floor)
        return eqx.tree_at(lambda x: (x.ends, x.origin, x.length), self, parts)


class CurvePoint(NamedTuple):
    """A bid's position, those of each kind's value, and the chances that each kind bids less."""

    bid: Array
    values: Array
    ranks: Array


@dataclasses.dataclass(frozen=True)
class Bidding:
    """One mix: `counts` bidders of each kind, whose values have the untruncated `cdf`."""

    counts: Array
    support: Support
    cdf: Callable[[Array], Array]
    ends: Array
    """The `cdf` at the ends of the values' range."""
    some_stay_out: bool = False
    """Whether `support` begins at a reserve, which some of these bidders may fail to meet."""

    @classmethod
    def of(cls, counts: Array, support: Support, cdf: Callable[[Array], Array]) -> Self:
        ends = jax.vmap(cdf)(jnp.outer(support.ends, jnp.ones(len(counts))))
        return cls(counts, support, cdf, ends)

    def with_reserve(self, floor: Array, potential: bool) -> Self:
        """The same under a reserve, which `potential` bidders may miss and others have met."""
        support = self.support.beyond(floor)
        if potential:
            return dataclasses.replace(self, support=support, some_stay_out=True)
        return self.of(self.counts, support, self.cdf)

    def ranks(self, positions: Array) -> Array:
        """The chance that each kind's value is below a position: one for all, or one each."""
        here = self.cdf(self.support.value(jnp.broadcast_to(positions, self.counts.shape)))
        return (here - self.ends[0]) / (self.ends[1] - self.ends[0])

    def symmetric(self, t: Array) -> Array:
        """p where every rival has the mix's average distribution. With one kind it is exact."""
        rivals = self.counts * (1 - 1 / self.counts.sum())

        def log_winning(position: Array) -> Array:
            return rivals @ jnp.log(self.ranks(position))

        def shading(share: Array) -> Array:
            _, slope = with_slope(self.support.value, share * t)
            return t * slope * jnp.exp(log_winning(share * t) - log_winning(t))

        bid = self.support.position(jnp.log(self.support.value(t) - integral(shading, 32)))
        return jnp.zeros(len(self.counts)).at[0].set(bid / t)


@dataclasses.dataclass(frozen=True)
class Curve:
    """p(t) holds the bid's position over t, and how far each later kind's value is from the first.

    The ends are built in: at t = 0 every position is 0, and at t = 1 every value's is 1.
    """

    mix: Bidding
    p: Callable[[Array], Array]

    def bid(self, t: Array) -> Array:
        return t * self.p(t)[0]

    def at(self, t: Array) -> CurvePoint:
        p = self.p(t)
        values = t + t * (1 - t) * self._departures(p)
        return CurvePoint(t * p[0], values, self.mix.ranks(values))

    def sampled(self) -> tuple[CurvePoint, CurvePoint]:
        """Points along the curve, from just inside one end to the other, and their slopes in t."""
        return jax.vmap(lambda t: with_slope(self.at, t))(spaced(_SAMPLED)[1:-1])

    def residual(self, t: Array) -> Array:
        """The first-order conditions, as one for the bid's slope and one for each kind's share.

        With h the growth rate of a kind's rank, H = Σ n·h and m its margin, each kind satisfies
        m·(H − h) = b′. The shares are relative to the size of H, which fades in a thin upper tail
        and would leave the values there all but undetermined.
        """
        counts, value = self.mix.counts, self.mix.support.value
        point, slope = with_slope(self.at, t)
        bid, stretch = with_slope(value, point.bid)
        margins, growth = value(point.values) - bid, slope.ranks / point.ranks
        total, pace = counts @ growth, with_slope(value, t)[1]
        if self.mix.some_stay_out:
            # Near a reserve one kind's margin can vanish long before another's, so none divides.
            gains = margins * (total - growth)
            gain = counts @ gains / counts.sum()
            shares = (gains - gain) / (pace * (1 + t) / 4)
        else:
            rivalry = counts @ (1 / margins) / (counts.sum() - 1)
            gain, shares = total / rivalry, growth - total * (1 - 1 / (rivalry * margins))
        level = (gain - stretch * slope.bid) / pace
        if len(counts) == 1:
            return jnp.stack([level, 0.0])
        ranks, densities = with_slope(self.mix.ranks, t)
        shares = shares / (counts @ (densities / ranks))
        # A kind that is absent has no condition, so its value is tied to t.
        return jnp.append(level, jnp.where(counts > 0, shares, point.values - t))

    def _departures(self, p: Array) -> Array:
        """Each kind's gap from the first, less the mean gap of the kinds that are present."""
        present, later = self.mix.counts > 0, np.arange(len(p)) > 0
        return p * later - p @ (later * present / present.sum())


def with_slope(function: Callable[[Array], _T], x: Array) -> tuple[_T, _T]:
    """A function of one number, and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def spaced(count: int) -> Array:
    """Points from 0 to 1, closer together at the ends, where the curve bends most."""
    return jnp.asarray((1 - np.cos(np.linspace(0, np.pi, count))) / 2)


def integral(function: Callable[[Array], Array], nodes: int) -> Array:
    """The integral from 0 to 1, by Gauss–Legendre."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return jnp.asarray(weights) / 2 @ jax.vmap(function)(jnp.asarray(places + 1) / 2)


def invert(rising: Callable[[Array], Array], target: Array) -> Array:
    """The t at which `rising` reaches `target`, with no derivative, by Newton in a bracket."""
    target, grid = lax.stop_gradient(target), spaced(48)
    heights = lax.stop_gradient(jax.vmap(rising)(grid))
    cell = jnp.sum(heights[1:-1] < target)
    low, high = grid[cell], grid[cell + 1]
    share = jnp.nan_to_num((target - heights[cell]) / (heights[cell + 1] - heights[cell]))

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, low, high = state
        height, slope = lax.stop_gradient(with_slope(rising, t))
        low, high = jnp.where(height < target, t, low), jnp.where(height < target, high, t)
        ahead = jnp.where(height == target, t, t + (target - height) / slope)
        return jnp.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2), low, high

    return lax.fori_loop(0, _STEPS, step, (low + jnp.clip(share, 0, 1) * (high - low), low, high))[
        0
    ]
