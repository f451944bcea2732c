"""Finite models that solve themselves, as by backward induction. No Jacobian in p is formed."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seesjax.kinds.finite.system import FiniteSystem
from seesjax.numerics import linalg
from seesjax.numerics.roots import Roots


class _Identity(eqx.Module):
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs


class SolvedSystem(FiniteSystem):
    """The condition is p less the model's own solution, so its Jacobian is the identity."""

    def solution(self, theta: Array) -> Array:
        return self.model.solve_exactly(self.named(theta)).reshape(1, -1)

    def condition(self, p: Array, theta: Array) -> Array:
        return p - self.solution(theta)

    def linearise(self, p: Array, theta: Array) -> tuple[Array, linalg.Solver]:
        return self.condition(p, theta), _Identity()

    def solve(self, p: Array, theta: Array) -> Roots:
        p = self.solution(theta)
        found = jnp.isfinite(p).all(axis=1)
        return Roots(p, jnp.zeros_like(p), _Identity(), jnp.where(found, 0.0, jnp.nan), found)
