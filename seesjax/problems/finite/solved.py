"""Finite models that solve themselves, as by backward induction. No Jacobian in p is formed."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.criteria import Criterion
from seesjax.core.finite import FiniteModel
from seesjax.core.model import Data
from seesjax.core.solution import Fitted
from seesjax.problems.coupled import CoupledProblem
from seesjax.problems.finite.system import FiniteSystem
from seesjax.problems.problem import Derivatives, Values, Weights, curvatures
from seesjax.problems.system import System
from seesjax.solvers import linalg
from seesjax.solvers.roots import Roots

_MOST_DENSE = 400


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


def is_long(system: System) -> bool:
    """Whether SEES on the table should do without a dense Hessian."""
    return isinstance(system, SolvedSystem) and math.prod(system.shape) > _MOST_DENSE


class SolvedProblem(CoupledProblem):
    """SEES on a table too long for a dense Hessian. β is p less the solution, and ρ is |β|²."""

    roughness_matrix = None
    blocks_are_exact = False

    def __init__(self, model: FiniteModel, data: Data, criterion: Criterion) -> None:
        self.criterion, self._system = criterion, SolvedSystem(model, data, criterion)

    def start(self, theta: Array) -> Array:
        return jnp.zeros(self._system.shape).reshape(1, -1)

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.loglik(self._table(values, theta, respond), theta)

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.terms(self._table(values, theta, respond), theta)

    def residuals(self, values: Values, theta: Array) -> Array:
        return values

    def fitted(self, values: Values, theta: Array) -> Fitted:
        return self._system.fitted(self._table(values, theta), theta)

    def curvature(
        self, beta: Array, theta: Array, weights: Weights, blocks: linalg.Factor
    ) -> linalg.Solver:
        solver = super().curvature(beta, theta, weights, blocks)
        return dataclasses.replace(solver, preconditioner=_Identity(), tolerance=1e-6)

    def curvatures(self, beta: Array, theta: Array) -> tuple[Array, Array]:
        """Along ℓ's gradient, since an average would be mostly over cells that no row reads."""
        pull = jax.grad(self.loglik)(beta, theta)
        return curvatures(self.loglik, self.residuals, beta, theta, pull)

    def _derivatives(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        def slopes(theta: Array) -> tuple[tuple[Array, Array], tuple[Array, tuple[Array, Array]]]:
            loglik, first = jax.value_and_grad(self.loglik, (0, 1))(beta, theta)
            return first, (loglik, first)

        border, (loglik, first) = jax.jacfwd(slopes, has_aux=True)(theta)
        penalty = jnp.sum(beta**2)
        return Derivatives(
            criterion=weights.likelihood * loglik - weights.omega * penalty,
            loglik=loglik,
            penalty=penalty,
            loglik_beta=first[0],
            beta=weights.likelihood * first[0] - 2 * weights.omega * beta,
            theta=weights.likelihood * first[1],
            beta_beta=jnp.full((1, 1, 1), 2 * weights.omega),
            beta_theta=-weights.likelihood * border[0],
            theta_theta=-weights.likelihood * border[1],
        )

    def _typical_direction(self, values: Values) -> Values:
        return values

    def _table(self, beta: Array, theta: Array, respond: bool = False) -> Array:
        p = self._system.solution(theta) + beta
        return self._system.psi(p, theta) if respond else p
