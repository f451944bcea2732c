"""Markets of very unequal size, as one large system whose cost follows the rows.

Markets of about one size share a batch, which is only as wide as they are. p is every batch's
unknowns in one vector, and is solved for by products, so no market's Jacobian is formed.
"""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.separable.rows import Rows
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion, by_slot
from seesjax.model.markets import BATCHES, MEMBERS
from seesjax.model.separable import SeparableModel
from seesjax.numerics.krylov import search_for


class UnequalMarkets(System):
    def __init__(self, model: SeparableModel, data: Data, criterion: Criterion) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        self._batches = [Rows(model, each, in_pieces=False) for each in data[BATCHES]]
        sizes = (
            x.size * len(y[MEMBERS]) for x, y in zip(self._batches, data[BATCHES], strict=True)
        )
        self._ends = tuple(itertools.accumulate(sizes))
        self.shape, self.search = self._ends[-1:], search_for(self._ends[-1])

    def terms(self, p: Array, theta: Array, respond: bool = False) -> Array:
        score, parts = self.criterion.scorer(self.model), []
        for rows, own, data in zip(
            self._batches,
            self._split(self.psi(p, theta) if respond else p),
            self.data[BATCHES],
            strict=True,
        ):
            parts.append(by_slot(rows.each(score, own, theta), data))
        return self.criterion.terms(self.model, self.data, theta, jnp.concatenate(parts)[:, None])

    @kernel
    def guess(self, theta: Array) -> Array:
        return _joined(
            [rows.of(self.model.guess, theta).reshape(rows.size, -1) for rows in self._batches]
        )

    def unstack(self, p: Array) -> Array:
        return p[0]

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        pairs = zip(self._batches, self._split(p), strict=True)
        return _joined([rows.at(method, own, theta) for rows, own in pairs])

    def _split(self, p: Array) -> list[Array]:
        parts = zip(self._batches, jnp.split(p[0], self._ends[:-1]), strict=True)
        return [part.reshape(rows.size, -1) for rows, part in parts]


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])[None]
