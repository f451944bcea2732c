"""The consumers over whom shares are integrated: a user's frame of them, or a quadrature rule."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from seesjax import DataError
from seesjax.extend import MEMBERS, Frame, lay_out, members

# Gauss–Hermite nodes for each random term, by the number of terms. Beyond these a product rule
# is too large, and a Sobol sequence takes over.
_NODES = {0: 1, 1: 21, 2: 11, 3: 7, 4: 5}
_SOBOL_POINTS = 1024


class Agents(eqx.Module):
    """Weights (markets, agents), and traits (markets, agents, nodes and then demographics).

    `markets` holds the labels. It is None if every market has the same agents, and the arrays
    then lack their first axis.
    """

    weights: Any
    traits: Any
    markets: tuple[Any, ...] | None = eqx.field(static=True, default=None, repr=False)

    @staticmethod
    def by_rule(terms: int, nodes: int | None) -> "Agents":
        """Independent standard normal tastes."""
        if nodes is None and terms not in _NODES:
            from scipy import special, stats

            points = stats.qmc.Sobol(terms, scramble=False).random(_SOBOL_POINTS)
            traits = special.ndtri(points + 0.5 / _SOBOL_POINTS)
            return Agents(np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS), traits / traits.std(axis=0))
        points, masses = np.polynomial.hermite_e.hermegauss(nodes or _NODES[terms])
        grid = np.array(list(itertools.product(range(len(points)), repeat=terms)), dtype=int)
        return Agents((masses / masses.sum())[grid].prod(axis=1), points[grid])

    @staticmethod
    def read(frame: Frame, market: str, terms: int, others: Sequence[np.ndarray]) -> "Agents":
        """The columns `weights`, `nodes0`, `nodes1`, …, and after those some `others`."""
        weights = frame.numeric("weights")
        columns = [*(frame.numeric(f"nodes{k}") for k in range(terms)), *others]
        traits = np.column_stack([np.empty((frame.n_rows, 0)), *columns])
        # Such an agent would only spoil the scaling that guards against overflow.
        (kept,) = np.nonzero(weights)
        if len(kept) == 0:
            raise DataError("Column 'weights' is all zero.")
        if market not in frame:
            return Agents(weights[kept], traits[kept])
        labels = frame.take(kept).categorical(market)
        layout = {MEMBERS: members(labels.codes.astype(np.int64))}
        weights = lay_out(weights[kept], layout) * (layout[MEMBERS] >= 0)
        return Agents(weights, lay_out(traits[kept], layout), tuple(labels.categories.tolist()))

    def of(self, labels: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of the markets with these labels, or none if all share their agents."""
        if self.markets is None:
            return {}
        positions = pd.Index(self.markets).get_indexer(labels)
        if (positions < 0).any():
            lacking = labels[positions < 0].tolist()
            more = f", nor do {len(lacking) - 1} more" if len(lacking) > 1 else ""
            raise DataError(
                f"Market {lacking[0]!r} has no agents{more}. The labels in `agents` are such "
                f"as {self.markets[0]!r}."
            )
        return {"agent_weights": self.weights[positions], "traits": self.traits[positions]}
