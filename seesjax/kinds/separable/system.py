"""The exact equations of a separable model: a block for each row."""

from collections.abc import Callable

from jax import Array

from seesjax.kinds.separable.rows import Rows
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.separable import SeparableModel
from seesjax.numerics.roots import Roots, find_many_roots


class SeparableSystem(System):
    def __init__(self, model: SeparableModel, data: Data, criterion: Criterion) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        self._rows = Rows(model, data)
        self.shape = self._rows.shape

    def terms(self, p: Array, theta: Array) -> Array:
        return self._rows.terms(self.criterion, p.T, theta)

    def solve(self, p: Array, theta: Array) -> Roots:
        def of_rows(rows: Rows, p: Array) -> Roots:
            # Only a fixed-point map can be iterated, should Newton's method be stuck.
            relax = self.model.defines("psi")
            return find_many_roots(lambda p: rows.at(self._gap, p.T, theta).T, p, relax)

        return self._rows.in_batches(of_rows, p)

    def guess(self, theta: Array) -> Array:
        return self._rows.of(self.model.guess, theta).reshape(self._rows.size, -1).T

    def unstack(self, p: Array) -> Array:
        return p.reshape(len(p), *self.shape)

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        return self._rows.at(method, p.T, theta).T
