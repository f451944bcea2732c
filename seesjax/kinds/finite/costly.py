"""Finite models whose own solution is too costly to differentiate twice."""

import dataclasses

import jax
from jax import Array

from seesjax._jax.kernels import kernel, optimised_kernel
from seesjax.kinds.finite.solved import SolvedSystem
from seesjax.model.criteria import UNIT
from seesjax.model.solution import Fitted
from seesjax.numerics.box import second_order


class CostlySystem(SolvedSystem):
    """ℓ as a function of θ alone."""

    @optimised_kernel
    def scores(self, theta: Array) -> tuple[Array, Array]:
        """The terms and their slopes: by row, if ℓ is a sum over rows, and otherwise by unit.

        A step on the outer product gains at most 1 for each term, so many terms are better.
        """
        rows = {name: column for name, column in self.data.items() if name != UNIT}
        parts = self.replace(data=rows) if self.criterion.adds_rows(self.model) else self
        return self.criterion.slopes(lambda move: parts._terms(theta + move), len(theta))

    @optimised_kernel
    def gradient(self, theta: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: self.criterion.total(self._terms(x)))(theta)

    @optimised_kernel
    def value(self, theta: Array) -> Array:
        return self._terms(theta)

    @kernel
    def reach(self, theta: Array) -> Array:
        return self.model.reach(self.named(theta), self.data, self.criterion.weights)

    @kernel
    def barrier(self, theta: Array) -> tuple[Array, Array, Array]:
        return second_order(lambda x: self.model.barrier(self.named(x)), theta)

    @kernel
    def report(self, theta: Array) -> Fitted:
        return dataclasses.replace(self.fitted(self.solution(theta), theta), inputs=None)

    def _terms(self, theta: Array) -> Array:
        return self.terms(self.solution(theta), theta)
