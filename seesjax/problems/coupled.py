"""SEES for coupled models, where Ψ at one state reads p at others. The values are β itself."""

import abc
import math

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import Data, FiniteModel
from seesjax.core.solution import Fitted
from seesjax.problems.problem import (
    Derivatives,
    Domain,
    Problem,
    Reader,
    Trajectory,
    Values,
    Weights,
    least_squares,
    roughness_matrix,
    scattered_signs,
)
from seesjax.problems.system import FiniteSystem
from seesjax.sieves import Basis, Sieve
from seesjax.solvers.jacobians import value_and_jacobian


class CoupledProblem(Problem, abc.ABC):
    def reader(self, theta: Array, order: int = 2) -> Reader:
        def read(beta: Array, slopes: Array | None = None) -> Trajectory:
            if slopes is None:
                return lambda move, follow=None: beta
            return lambda move, follow=None: beta + slopes @ (move if follow is None else follow)

        return read

    def _derivatives(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        # Far from equilibrium the residuals' curvature makes the Hessian indefinite, and sends θ
        # to other branches. Measuring them from where they stand leaves Gauss–Newton's Hessian.
        origin = jnp.where(weights.rough, self.residuals(beta, theta), 0.0)

        def curved(flat: Array, theta: Array) -> Array:
            penalty = jnp.sum((self.residuals(flat[None], theta) - origin) ** 2)
            return weights.likelihood * self.loglik(flat[None], theta) - weights.omega * penalty

        totals, first = jax.value_and_grad(self.criterion, (0, 1), has_aux=True)(
            beta, theta, weights
        )
        # Two passes, so that the many directions in β carry no derivatives of the payoffs.
        border = jax.jacfwd(jax.grad(curved, (0, 1)), 1)(beta[0], theta)
        _, block = value_and_jacobian(lambda flat: jax.grad(curved)(flat, theta), beta[0])
        return Derivatives(
            criterion=totals[0],
            loglik=totals[1][0],
            penalty=totals[1][1],
            loglik_beta=jax.grad(self.loglik)(beta, theta),
            beta=first[0],
            theta=first[1],
            beta_beta=-block[None],
            beta_theta=-border[0][None],
            theta_theta=-border[1],
        )

    def _typical_direction(self, values: Values) -> Values:
        return scattered_signs(values.shape)


def project(sieve: Basis, points: Array, target: Array) -> Array:
    """The coefficients closest to `target` at `points` in the unit cube, function by function."""
    basis = sieve.basis(*points.T)
    moments = basis.T @ target.reshape(len(basis), -1)
    fit = least_squares(basis.T @ basis, moments, sieve.roughness_matrix(points.shape[1]))
    return fit.T.reshape(1, -1)


class FiniteProblem(CoupledProblem):
    """Each column of the table is its own function of the states' coordinates."""

    def __init__(self, model: FiniteModel, data: Data, weights: Array, sieve: Sieve) -> None:
        self.weights, self._sieve = weights, sieve
        self._system = FiniteSystem(model, data, weights)
        states, *rest = self._system.shape
        inputs = model.sieve_inputs()
        inputs = jnp.arange(states) if inputs is None else jnp.asarray(inputs)
        self._inputs = inputs.astype(float).reshape(states, -1)
        self._points = Domain.of(model.domain(), self._inputs).to_unit(self._inputs)
        self._basis = sieve.basis(*self._points.T) if isinstance(sieve, Basis) else None
        self.roughness_matrix = roughness_matrix(sieve, self._inputs.shape[1], math.prod(rest))

    def start(self, theta: Array) -> Array:
        guess = self._system.guess(theta)
        return (
            project(self._sieve, self._points, guess) if isinstance(self._sieve, Basis) else guess
        )

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.loglik(self._table(values, theta, respond), theta)

    def row_logliks(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.row_logliks(self._table(values, theta, respond), theta)

    def residuals(self, values: Values, theta: Array) -> Array:
        return self._system.residual(self._table(values, theta), theta)

    def fitted(self, values: Values, theta: Array) -> Fitted:
        return self._system.fitted(self._table(values, theta), theta, self._inputs)

    def _table(self, beta: Array, theta: Array, respond: bool = False) -> Array:
        p = beta
        if self._basis is not None:
            p = (self._basis @ beta.reshape(-1, self._basis.shape[1]).T).reshape(1, -1)
        return self._system.psi(p, theta) if respond else p
