"""Backward induction, and how finely it is done."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import DataError
from seesjax.extend import Theta
from seesjax.models.careers.maximum import Correlated, Independent, Rule, expected_maximum
from seesjax.models.careers.payoffs import Payoffs, Terms, first_terms, tabulate
from seesjax.models.careers.shocks import Prospects
from seesjax.models.careers.sieve import Grid
from seesjax.models.careers.space import Space, list_profiles

if TYPE_CHECKING:
    from seesjax.models.careers.careers import Careers

# With fewer states than this, a sieve saves less time than it takes to compile.
_FEW_STATES = 400_000
# A loop holds all its periods at the width of its last. To spare so many places pays for another.
_WORTH_A_LOOP = 1_000_000
_MOST_LEVELS = 5
# States times points, in a solution that takes about half a minute for its gradient.
_MOST_WORK = 3e8


class Resolution(NamedTuple):
    """How finely the model is solved.

    Attributes:
        points: Those of the expected maximum, and `row_points` those of a choice's chance.
        kept: The table p holds each state's value up to this period.
        exact: So many periods have all their states solved. The rest have a grid of `nodes`.
    """

    points: int
    row_points: int
    kept: int
    exact: int
    nodes: int = 0

    @staticmethod
    def full(space: Space, correlated: bool) -> "Resolution":
        """Every state, at an accuracy that suits simulation and prediction."""
        states = list_profiles(space).counts.sum()
        points = (_afford(6e7, states, 64, 2048), 128) if correlated else (24, 48)
        return Resolution(*points, space.horizon, space.horizon)

    @staticmethod
    def at(space: Space, correlated: bool, level: int, rows: int, seen: int) -> "Resolution | None":
        """For a fit to `rows` from the first `seen` periods, or None if it would take too long."""
        counts, horizon = list_profiles(space).counts, space.horizon
        kept = seen if counts.sum() > _FEW_STATES else horizon

        def sieved(level: int) -> tuple[int, int, int]:
            exact, nodes = kept + level * (level + 3), 5 + 2 * level
            states = counts[:exact].sum() + (horizon - exact) * Grid.of(space, nodes).size
            worthwhile = exact < horizon and states < counts.sum() / 2
            return (states, exact, nodes) if worthwhile else (counts.sum(), horizon, 0)

        states, exact, nodes = sieved(level)
        if correlated:
            points = _afford(2e6, sieved(0)[0], 16, 512) << level
            row_points = _afford(5e5, rows, 32, 256) << level
        else:
            points, row_points = (round(x * 1.5**level) for x in (16, 32))
        if level >= _MOST_LEVELS or (level > 2 and states * points > _MOST_WORK):
            return None
        return Resolution(points, row_points, kept, exact, nodes)


class Induction:
    """The table p holds the periods' values one after another, each padded with zeros."""

    def __init__(self, model: "Careers") -> None:
        self.model, self.space, self.resolution = model, model.space, model.resolution
        self.profiles = list_profiles(self.space)
        # After the last period, every state is worth 0.
        self._counts = np.append(self.profiles.counts, self.profiles.counts[-1])
        self._loops = self._cut(0, self.resolution.kept)
        widths = [self._counts[stop] for start, stop in self._loops for _ in range(start, stop)]
        self.offsets = np.cumsum([0, *widths, widths[-1]])
        rule = Correlated if model.shocks.pairs else Independent
        self._rule: Rule = rule(model.shocks, self.resolution.points)

    def prospects(self, p: Array, theta: Theta, period: Array, profile: Array) -> Prospects:
        """Those in one state."""
        width = self._counts[self.resolution.kept]
        successors = jnp.asarray(self.profiles.successors[:, :width])[:, profile]
        future = p[jnp.asarray(self.offsets)[period + 1] + successors]
        return self._payoffs(theta, width).at(period, profile, future)

    def solve(self, theta: Theta, given: Array | None = None) -> Array:
        """The table. With one `given`, each period looks ahead to that, which makes this Ψ."""
        kept, exact = self.resolution.kept, self.resolution.exact
        later = self._on_grid(theta) if self.resolution.nodes else jnp.zeros(self._counts[-1])
        for start, stop in reversed(self._cut(kept, exact)):
            later, _ = self._induct(theta, later, start, stop, None)
        parts = [later[: self._counts[kept]]]
        for start, stop in reversed(self._loops):
            later, values = self._induct(theta, later, start, stop, given)
            parts.insert(0, values.ravel())
        return jnp.concatenate(parts)

    def _induct(
        self, theta: Theta, later: Array, start: int, stop: int, given: Array | None
    ) -> tuple[Array, Array]:
        width, spread = self._counts[stop], self.model.spread(theta)
        payoffs = self._payoffs(theta, width)
        successors = np.minimum(self.profiles.successors[:, :width], width - 1)

        def step(later: Array, now: Any) -> tuple[Array, Array]:
            period, count = now
            if given is not None:
                later = lax.dynamic_slice(given, [jnp.asarray(self.offsets)[period + 1]], [width])
            prospects = payoffs.at(period, slice(None), later[successors])
            return (expected_maximum(self._rule, prospects, spread, period, count),) * 2

        periods = np.arange(start, stop)
        return lax.scan(step, later[:width], (periods, self._counts[periods]), reverse=True)

    def _on_grid(self, theta: Theta) -> Array:
        """The values of the states in the first period that is left to the sieve."""
        model, exact = self.model, self.resolution.exact
        grid = Grid.of(self.space, self.resolution.nodes)
        nodes, spread = grid.profiles, model.spread(theta)
        try:
            terms = [
                tabulate(self.space, x, nodes, 0 * nodes[:, 0] + exact) for x in model.formulas
            ]
        except DataError:
            # Some nodes have more years than any life, and a formula need not be defined there.
            later = jnp.zeros(self._counts[-1])
            return self._induct(theta, later, exact, self.space.horizon, None)[0]
        payoffs = self._evaluated(theta, terms, nodes)
        first = payoffs.at(jnp.asarray(exact), slice(1), jnp.zeros((model.shocks.choices, 1)))
        scale = (
            jnp.exp(first.log_wages).sum() + spread[model.shocks.jobs : model.shocks.choices].sum()
        )

        def step(later: Array, period: Any) -> tuple[Array, None]:
            prospects = payoffs.at(period, slice(None), grid.ahead(later, scale))
            return expected_maximum(self._rule, prospects, spread, period, len(nodes)), None

        periods = np.arange(exact, self.space.horizon)
        values, _ = lax.scan(step, jnp.zeros(len(nodes)), periods, reverse=True)
        return grid.at(values, scale, self.profiles.table[: self._counts[exact]])

    def _payoffs(self, theta: Theta, width: int) -> Payoffs:
        terms = [first_terms(self.space, formula, width) for formula in self.model.formulas]
        return self._evaluated(theta, terms, self.profiles.table[:width])

    def _evaluated(self, theta: Theta, terms: list[Terms], profiles: np.ndarray) -> Payoffs:
        coefficients, discount = self.model.coefficients(theta), self.model.discount_at(theta)
        return Payoffs.of(terms, coefficients, self.space.allows(profiles), discount)

    def _cut(self, start: int, stop: int) -> list[tuple[int, int]]:
        """These periods, as the ranges of a few loops."""
        if start == stop:
            return []
        savings = np.arange(stop - start) * (self._counts[stop] - self._counts[start:stop])
        if savings.max() < _WORTH_A_LOOP:
            return [(start, stop)]
        middle = start + int(savings.argmax())
        return self._cut(start, middle) + self._cut(middle, stop)


def _afford(budget: float, count: int, fewest: int, most: int) -> int:
    """The power of two, within limits, that `count` integrals can each have of the `budget`."""
    return min(max(1 << int(math.log2(budget / count + 1)), fewest), most)
