"""Least squares on a model's features, over a sample of its states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.kinds.sampled.states import Sample, covers_all
from seesjax.model.base import Data
from seesjax.model.sampled import SampledModel
from seesjax.numerics import linalg
from seesjax.sieves import Features

# Just above the rounding in a Gram matrix of unit diagonal, so that features may be collinear.
_RIDGE = 1e-11


class Projection(NamedTuple):
    """Elements of p that are read at the same states form a group, with its own Gram matrix.

    Functions are held by their coordinates in each group's orthonormal basis. In those, a
    contraction Ψ leaves a well-conditioned system, whatever the features.

    Attributes:
        states: The sample.
        features: Shape (states, features).
        masses: Shape (states, groups); each column sums to 1.
        roots: Shape (groups, features, features); they turn coordinates into coefficients.
    """

    states: Data
    features: Array
    masses: Array
    roots: Array

    @staticmethod
    def of(
        model: SampledModel, sieve: Features, sample: Sample, share_of_ridge: float = 1.0
    ) -> "Projection":
        degree, (states, masses) = sieve.degree, sample.pooled(model)
        features = jax.vmap(lambda state: model.features(state, degree))(states).astype(float)
        # A sample of every state has little noise to steady, so a ridge would only bias.
        shrinkage = 0.0 if covers_all(model, sieve) else share_of_ridge * model.shrinkage(degree)
        ridge = jnp.broadcast_to(shrinkage, features.shape[1:]) / masses.sum()
        masses = masses[:, None] * jax.vmap(model.relevance)(states).reshape(len(masses), -1)
        masses = masses / jnp.maximum(masses.sum(axis=0), 1e-300)

        def root(mass: Array) -> Array:
            gram = (mass[:, None] * features).T @ features + jnp.diag(ridge)
            scale = lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1.0))
            values, vectors = linalg.eigh(gram * jnp.outer(scale, scale))
            return scale[:, None] * vectors * lax.rsqrt(jnp.abs(values) + _RIDGE)

        return Projection(states, features, masses, lax.map(root, masses.T))

    def coordinates(self, values: Array) -> Array:
        """Those of the function closest to `values` at the states, as one block of unknowns."""
        states, groups = self.masses.shape
        weighted = values.reshape(states, -1, groups) * self.masses[:, None]
        moments = self.features.T @ weighted.reshape(states, -1)
        return _times(moments.T, self.roots).reshape(1, -1)

    def coefficients(self, coordinates: Array, shape: tuple[int, ...]) -> Array:
        """The function's coefficients, for a p of this shape."""
        return _times(coordinates, self.roots.mT).T.reshape(-1, *shape)

    def relevant(self, values: Array) -> Array:
        """`values` at the states, scaled so that their squares sum to a mean square."""
        scaled = values.reshape(len(values), -1, self.masses.shape[1])
        scaled = scaled * jnp.sqrt(self.masses / scaled[0].size)[:, None]
        return scaled.reshape(values.shape)


def _times(rows: Array, matrices: Array) -> Array:
    """Each row times its group's matrix. With the matrices transposed, XLA is far slower."""
    groups, size, _ = matrices.shape
    return jnp.einsum("gjk,egj->egk", matrices, rows.reshape(-1, groups, size)).reshape(-1, size)
