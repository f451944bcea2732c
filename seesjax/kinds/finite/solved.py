"""Finite models that solve themselves, as by backward induction. No Jacobian in p is formed."""

from typing import NamedTuple

from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.finite.system import FiniteSystem
from seesjax.kinds.solvable import Patience
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.roots import Roots


class _Identity(NamedTuple):
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs


class SolvedSystem(FiniteSystem):
    """The condition is p less the model's own solution, so its Jacobian is the identity."""

    @kernel
    def solution(self, theta: Array) -> Array:
        return self.model.solve_exactly(self.named(theta)).reshape(1, -1)

    def condition(self, p: Array, theta: Array) -> Array:
        return p - self.solution(theta)

    def linearise(self, p: Array, theta: Array) -> tuple[Array, linalg.Solver]:
        return p - self.solution(theta), _Identity()

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        p = self.solution(theta)
        found = xp.isfinite(p).all(axis=1)
        return Roots(p, xp.zeros_like(p), _Identity(), xp.where(found, 0.0, xp.nan), found)
