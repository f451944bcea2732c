"""The features of a game's state, chosen so that their expectations are products over firms.

With k the total of the firms' levels, let u = tᵏ for a t just under 1. The features are the
polynomials in u, the size and the covariates, and each firm's level times those of a lower degree:
persistent games need both how many are in the market and who they are. Firms move independently,
so the mean of a power of u is a product, and never a sum over profiles.
"""

import itertools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.models.games.rules import Rules, Situation, add_up, indicators

# How many rivals there are matters far more than who they are, and takes far fewer features.
_EXTRA_DEGREES = 8
# u falls to e⁻⁴ in a full market. Its powers then bend most where a rival matters most, among few,
# and stay far enough from collinear.
_DECAY = 4.0


class GameFeatures:
    """The features of one degree. `limits` are the covariates' lowest and highest values."""

    def __init__(self, rules: Rules, limits: Array | None, degree: int) -> None:
        covariates = 0 if limits is None else len(limits)
        self._rules, self._limits = rules, limits
        self._top = degree + _EXTRA_DEGREES // (1 + covariates)
        ranges = [range(min(rules.sizes, self._top + 1))] + [range(self._top + 1)] * covariates
        orders = (each for each in itertools.product(*ranges) if sum(each) <= self._top)
        self._orders = np.array(sorted(orders, key=sum))
        total, steps = self._orders.sum(axis=1), rules.levels - 1

        powers = np.arange(min(self._top, (rules.firms - 1) * steps) + 1)
        rate = _DECAY / (rules.firms * steps)
        self._tilts = np.exp(-rate * np.outer(powers, np.arange(rules.levels)))
        self._kept = total[:, None] + powers <= self._top
        # A lone rival's level is told by the total.
        named = powers[: degree + 1 if rules.firms > 2 else 0]
        self._widths = [int(np.sum(total + power <= degree)) for power in named]
        grid = np.polynomial.legendre.legvander(np.linspace(-1, 1, rules.sizes), self._top)
        self._by_size = np.linalg.qr(grid[:, : rules.sizes])[0] * np.sqrt(rules.sizes)

    @property
    def count(self) -> int:
        rules = self._rules
        return int(self._kept.sum()) + sum(self._widths) * (rules.levels - 1) * rules.firms

    @property
    def named(self) -> np.ndarray:
        """Which features name a firm."""
        return np.arange(self.count) >= self._kept.sum()

    def at(self, at: Situation) -> Array:
        sure = indicators(at.levels, self._rules.levels)
        powers = jnp.exp(np.log(self._tilts[:, 1]) * at.levels.sum())
        return self._combine(self._outside(self._by_size, at), powers, [sure] * len(self._widths))

    def following(self, at: Situation, levels: Array) -> Array:
        """The features' mean next period, from each firm's chances of its next `levels`."""
        outside, factors, tilted = self._ahead(at, levels)
        return self._combine(outside, jnp.exp(jnp.log(factors).sum(axis=1)), tilted)

    def continuation(self, values: Array, at: Situation, levels: Array) -> Array:
        """Each firm's mean value next period, given its own next level.

        `values` are the coefficients, of shape (features, own levels, firms).
        """
        outside, factors, tilted = self._ahead(at, levels)
        common, named = self._by_power(values)
        logs = jnp.log(factors)
        scales = self._tilts[:, :, None] * jnp.exp(logs.sum(axis=1, keepdims=True) - logs)[:, None]
        means = jnp.tensordot(outside, common, 1)
        if self._widths:
            terms = outside[: self._widths[0], None, None] * tilted[:, None, 1:]
            rivals = jnp.einsum("pk,pkf->pf", terms.reshape(named.shape[:2]), named)
            means += jnp.pad(rivals, ((0, len(means) - len(rivals)), (0, 0)))
        return add_up(scales.reshape(means.shape) * means).reshape(values.shape[1:])

    def _by_power(self, values: Array) -> tuple[Array, Array]:
        """The coefficients as two grids with an axis for the power, and zeros where there are none.

        A firm's own level is given, so its terms join those that name nobody.
        """
        _, levels, firms = values.shape
        start, width = int(self._kept.sum()), max(self._widths, default=0)
        common = jnp.zeros((*self._kept.shape, levels, firms))
        common = common.at[np.nonzero(self._kept)].set(values[:start])
        named = jnp.zeros((len(self._widths), width, levels - 1, firms, levels, firms))
        used = np.nonzero(np.arange(width) < np.array(self._widths)[:, None])
        named = named.at[used].set(values[start:].reshape(-1, *named.shape[2:]))
        itself = np.eye(firms)[:, None]
        own = jnp.sum(named * (itself * np.eye(levels)[1:, None, :, None]), axis=(2, 3))
        common = common.at[:width, : len(named)].add(own.swapaxes(0, 1))
        named = (named * (1 - itself)).reshape(
            len(named), width * (levels - 1) * firms, levels * firms
        )
        return common.reshape(*self._kept.shape, -1), named

    def _ahead(self, at: Situation, levels: Array) -> tuple[Array, Array, Array]:
        """Next period's outside terms, each firm's factor in each power, and its tilted chances."""
        factors = jnp.asarray(sum(self._tilts[:, k, None] * x for k, x in enumerate(levels)))
        named = slice(len(self._widths))
        tilted = self._tilts[named, :, None] * levels / factors[named, None]
        return self._outside(self._rules.size_moves @ self._by_size, at), factors, tilted

    def _outside(self, by_size: Array, at: Situation) -> Array:
        """The polynomials in the size and the covariates, in ascending degree."""
        terms = jnp.asarray(by_size[:, self._orders[:, 0]])[at.size]
        if self._limits is None or at.market is None:
            return terms
        low, high = self._limits.T
        angles = jnp.arccos(jnp.clip((2 * at.market - low - high) / (high - low), -1, 1))
        return terms * jnp.cos(self._orders[:, 1:] * angles).prod(axis=1)

    def _combine(self, outside: Array, powers: Array, levels: Iterable[Array]) -> Array:
        rows, columns = np.nonzero(self._kept)
        named = [
            jnp.outer(powers[power] * outside[:width], chances[1:]).ravel()
            for power, (width, chances) in enumerate(zip(self._widths, levels, strict=True))
        ]
        return jnp.concatenate([outside[rows] * powers[columns], *named])
