"""SEES for coupled models, where Ψ at one state reads p at others. The values are β itself."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.problems.problem import (
    Derivatives,
    Problem,
    Reader,
    Trajectory,
    Values,
    Weights,
    least_squares,
    scattered_signs,
)
from seesjax.sieves import Basis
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
        origin = self.residuals(beta, theta) if weights.rough else 0.0

        def curved(flat: Array, theta: Array) -> Array:
            penalty = jnp.sum((self.residuals(flat[None], theta) - origin) ** 2)
            return weights.likelihood * self.loglik(flat[None], theta) - weights.omega * penalty

        totals, first = jax.value_and_grad(self.penalised, (0, 1), has_aux=True)(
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
