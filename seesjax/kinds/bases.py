"""What every kind needs in order to use a basis: its domain, roughness and least-squares fits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from seesjax.numerics import linalg
from seesjax.sieves import Basis


def roughness_matrix(sieve: Basis, dimensions: int, functions: int) -> Array:
    """M for `functions` separate functions in one sieve."""
    matrix = sieve.roughness_matrix(dimensions)
    return matrix if functions == 1 else jnp.kron(jnp.eye(functions), matrix)


def least_squares(gram: Array, moments: Array, roughness: Array) -> Array:
    """The coefficients of a smoothed least-squares fit, from B'B and B'y."""
    scale = jnp.mean(jnp.diagonal(gram, axis1=-2, axis2=-1))
    matrix = gram + scale * (roughness + 1e-10 * jnp.eye(len(roughness))).reshape(gram.shape)
    return linalg.solve_with(linalg.cholesky(matrix)[0], lambda x: matrix @ x, moments)


def closest_coefficients(sieve: Basis, points: Array, target: Array) -> Array:
    """The coefficients closest to `target` at `points` in the unit cube, function by function."""
    basis = sieve.basis(*points.T)
    moments = basis.T @ target.reshape(len(basis), -1)
    fit = least_squares(basis.T @ basis, moments, sieve.roughness_matrix(points.shape[1]))
    return fit.T.reshape(1, -1)


class Domain(NamedTuple):
    """The box on which a sieve lives."""

    lower: Array
    width: Array

    @staticmethod
    def of(limits: tuple[Any, Any] | None, inputs: Array) -> "Domain":
        """The model's limits, or else the range of `inputs`, whose last axis has D entries."""
        points = inputs.reshape(-1, inputs.shape[-1])
        ends = (points.min(axis=0), points.max(axis=0)) if limits is None else limits
        lower, upper = (jnp.broadcast_to(jnp.asarray(x, float), points.shape[1:]) for x in ends)
        # An input that never varies still needs an interval around it.
        margin = jnp.where(upper > lower, 0.0, jnp.where(lower == 0, 0.5, 0.1 * jnp.abs(lower)))
        return Domain(lower - margin, upper - lower + 2 * margin)

    def to_unit(self, inputs: Array) -> Array:
        lower, width = (jnp.broadcast_to(x, inputs.shape) for x in self)
        return (inputs - lower) / width

    def from_unit(self, points: Any) -> Array:
        return self.lower[None] + self.width[None] * points
