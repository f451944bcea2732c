"""The features of a game's state, chosen so that their expectations are products over firms.

With k the total of the firms' levels, let u = tᵏ for a t just under 1. The features are the
polynomials in u, the size and the covariates, and each firm's level times those of a lower degree:
persistent games need both how many are in the market and who they are. Firms move independently,
so the mean of a power of u is a product, and never a sum over profiles.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.models.games.rules import Rules, Situation, indicators

# How many rivals there are matters far more than who they are, and takes far fewer features.
_EXTRA_DEGREES = 6
# u falls to e⁻² in a full market, so its low powers bend about as ln(1 + k) does.
_DECAY = 2.0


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
        start = int(self._kept.sum())
        grid = jnp.zeros((*self._kept.shape, *values.shape[1:]))
        grid = grid.at[np.nonzero(self._kept)].set(values[:start])
        logs = jnp.log(factors)
        scales = self._tilts[:, :, None] * jnp.exp(logs.sum(axis=1, keepdims=True) - logs)[:, None]
        total = jnp.sum(scales * jnp.tensordot(outside, grid, 1), axis=0)

        for power, (width, chances) in enumerate(zip(self._widths, tilted, strict=True)):
            block = values[start : start + width * chances[1:].size]
            start += len(block)
            everyone = jnp.tensordot(jnp.outer(outside[:width], chances[1:]).ravel(), block, 1)
            # A firm's own term takes the level that is given, in place of its mean.
            own = jnp.einsum(
                "emili->emli", block.reshape(width, *chances[1:].shape, *chances.shape)
            )
            surprise = np.eye(len(chances))[1:, :, None] - chances[1:, None]
            correction = jnp.sum(jnp.tensordot(outside[:width], own, 1) * surprise, axis=0)
            total += scales[power] * (everyone + correction)
        return total

    def _ahead(self, at: Situation, levels: Array) -> tuple[Array, Array, list[Array]]:
        """Next period's outside terms, each firm's factor in each power, and its tilted chances."""
        factors = jnp.asarray(sum(self._tilts[:, k, None] * x for k, x in enumerate(levels)))
        tilted = [self._tilts[k, :, None] * levels / factors[k] for k in range(len(self._widths))]
        return self._outside(self._rules.size_moves @ self._by_size, at), factors, tilted

    def _outside(self, by_size: Array, at: Situation) -> Array:
        """The polynomials in the size and the covariates, in ascending degree."""
        terms = jnp.asarray(by_size[:, self._orders[:, 0]])[at.size]
        if self._limits is None or at.market is None:
            return terms
        low, high = self._limits.T
        angles = jnp.arccos(jnp.clip((2 * at.market - low - high) / (high - low), -1, 1))
        return terms * jnp.cos(self._orders[:, 1:] * angles).prod(axis=1)

    def _combine(self, outside: Array, powers: Array, levels: list[Array]) -> Array:
        rows, columns = np.nonzero(self._kept)
        named = [
            jnp.outer(powers[power] * outside[:width], chances[1:]).ravel()
            for power, (width, chances) in enumerate(zip(self._widths, levels, strict=True))
        ]
        return jnp.concatenate([outside[rows] * powers[columns], *named])
