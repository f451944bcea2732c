"""SEES for coupled models, where Ψ at one state reads p at others. The values are β itself."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.kinds.problem import (
    Derivatives,
    Problem,
    Reader,
    Trajectory,
    Values,
    Weights,
    least_squares,
    scattered_signs,
)
from seesjax.numerics.jacobians import value_and_jacobian
from seesjax.sieves import Basis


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

        def curved(beta: Array, theta: Array, shift: Array | float = 0.0) -> Array:
            # Blocks are independent, so one shift in them all gives each block's own curvature.
            penalty = jnp.sum((self.residuals(beta + shift, theta) - origin) ** 2)
            loglik = self.loglik(beta + shift if self.blocks_are_exact else beta, theta)
            return weights.likelihood * loglik - weights.omega * penalty

        totals, first = jax.value_and_grad(self.penalised, (0, 1), has_aux=True)(
            beta, theta, weights
        )
        # Two passes, so that the many directions in β carry no derivatives of the payoffs.
        border = jax.jacfwd(jax.grad(curved, (0, 1)), 1)(beta, theta)
        _, blocks = value_and_jacobian(
            lambda shift: jax.grad(curved)(beta, theta, shift[None]), jnp.zeros(beta.shape[1])
        )
        return Derivatives(
            criterion=totals[0],
            loglik=totals[1][0],
            penalty=totals[1][1],
            loglik_beta=jax.grad(self.loglik)(beta, theta),
            beta=first[0],
            theta=first[1],
            beta_beta=-blocks,
            beta_theta=-border[0],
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
