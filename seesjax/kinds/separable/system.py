"""The exact equations of a separable model: a block for each row."""

from collections.abc import Callable

from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.scored import Point
from seesjax.kinds.separable.rows import Rows
from seesjax.kinds.solvable import Patience
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.separable import SeparableModel
from seesjax.numerics.arrays import xp
from seesjax.numerics.roots import TOLERANCE, Roots, find_many_roots


class SeparableSystem(System):
    def __init__(self, model: SeparableModel, data: Data, criterion: Criterion) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        self._rows = Rows(model, data)
        self.shape = self._rows.shape

    def terms(self, p: Array, theta: Array, respond: bool = False) -> Array:
        return self._rows.terms(self.criterion, (self.psi(p, theta) if respond else p).T, theta)

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        solve = self._solve_in_batches if self._rows.are_batched else self._solve
        return solve(p, theta, xp.maximum((patience or Patience()).tolerance, TOLERANCE))

    def _solve(self, p: Array, theta: Array, tolerance: Array) -> Roots:
        def gap(p: Array) -> Array:
            return self.changes(Point(p, theta))[0]

        # Only a fixed-point map can be iterated, should Newton's method be stuck.
        relaxed = gap if self.model.defines("psi") else None
        return find_many_roots(lambda p: self.linearise(p, theta), p, relaxed, tolerance)

    @kernel
    def _solve_in_batches(self, p: Array, theta: Array, tolerance: Array) -> Roots:
        return self._rows.in_batches(
            lambda rows, p: self.replace(_rows=rows)._solve(p, theta, tolerance), p
        )

    @kernel
    def guess(self, theta: Array) -> Array:
        return self._rows.of(self.model.guess, theta).reshape(self._rows.size, -1).T

    def unstack(self, p: Array) -> Array:
        return p.reshape(len(p), *self.shape)

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        return self._rows.at(method, p.T, theta).T
