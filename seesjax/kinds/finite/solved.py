"""Finite models that solve themselves, as by backward induction. No Jacobian in p is formed."""

from typing import NamedTuple

from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.finite.system import FiniteSystem
from seesjax.kinds.solvable import Patience
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.roots import Roots

# As a share of p's spread. It leaves room for a solver's own tolerance.
_LARGEST_RESIDUAL = 1e-4


class _Identity(NamedTuple):
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs


class SolvedSystem(FiniteSystem):
    """The condition is p less the model's own solution, so its Jacobian is the identity."""

    is_solved_for = False

    def contradicts(self, fitted: Fitted) -> Array:
        p, residual = (xp.nan_to_num(x, posinf=0, neginf=0) for x in (fitted.p, fitted.residual))
        return xp.mean(residual**2) > _LARGEST_RESIDUAL**2 * (xp.var(p) + 1e-6 * xp.mean(p**2))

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
