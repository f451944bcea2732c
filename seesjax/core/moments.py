"""Data scored by moments: the criterion, how it is to be weighted, and what a fit leaves."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.criteria import UNIT, Criterion
from seesjax.core.markets import MEMBERS
from seesjax.core.model import Data, Model
from seesjax.errors import ModelError

WEIGHTINGS = ("one-step", "two-step")


def has_moments(model: Model) -> bool:
    """Whether the model is scored by `moments`. A likelihood comes first."""
    return not model.defines("loglik")


class Moments(Criterion):
    """ℓ = −|root · Σ (moments − centre)|² / 2.

    That is on the scale of a log-likelihood if root'root inverts the variance of the sum.
    `counts` holds each observation's weight, and 0 where the arrays hold none: in a market's
    empty slots, and in a unit's later rows. `centre` is 0 except in a bootstrap.
    """

    method: ClassVar = "moments"

    weights: Array
    counts: Array
    root: Array
    centre: Array

    @staticmethod
    def of(data: Data, weights: Array, root: Array, centre: Array) -> "Moments":
        counts = observed_weights(data, weights)
        if MEMBERS in data:
            return Moments(counts.max(axis=1), counts, root, centre)
        first = data[UNIT] == jnp.arange(len(counts)) if UNIT in data else 1.0
        return Moments(weights, first * counts, root, centre)

    def table(self, terms: Array) -> Array:
        """The terms as a matrix, with a row for each of `counts` and a column for each moment."""
        return terms.reshape(self.counts.size, -1)

    def sums(self, terms: Array) -> Array:
        """The moments' weighted sums."""
        return self.counts.ravel() @ self.table(terms) - self.counts.sum() * self.centre

    def summed(self, terms: Array) -> Array:
        """The vector whose squared length is −2ℓ. It is affine in the terms."""
        return self.root @ self.sums(terms)

    def total(self, terms: Array) -> Array:
        return -jnp.sum(self.summed(terms) ** 2) / 2

    def scores(self, terms: Callable[[Array], Array], size: int) -> Array:
        still = jnp.zeros(size)
        slopes = jax.jacfwd(lambda move: self.summed(terms(move)))(still)
        return -(self.table(terms(still)) - self.centre[None]) @ (self.root.T @ slopes)


def observed_weights(data: Data, weights: Array) -> Array:
    """The weights as a model's hooks take them. In markets there is one for each slot."""
    if MEMBERS not in data:
        return weights
    return jnp.where(data[MEMBERS] < 0, 0.0, weights.reshape(len(weights), -1))


class Weighting(eqx.Module):
    """`fit`'s option, as arrays. `matrix` is None for the model's own."""

    two_step: Any
    matrix: Any = None
    centre: Any = None

    @staticmethod
    def build(model: Model, weighting: Any) -> "Weighting | None":
        """Check the option. A model with a likelihood has none."""
        if not has_moments(model):
            if weighting is not None:
                raise ModelError(
                    f"`weighting` is for a model that writes `moments`, and "
                    f"{type(model).__name__} writes `loglik`."
                )
            return None
        if weighting is None or (isinstance(weighting, str) and weighting in WEIGHTINGS):
            return Weighting(np.asarray(weighting != "one-step"))
        return Weighting(np.asarray(False), _given_matrix(weighting))


class MomentFit(eqx.Module):
    """The moments at an estimate, as means over `count` observations.

    W = root'root is the weighting matrix, and `scale` puts its objective on the scale of a
    log-likelihood. `spread` is the variance of one observation's moments, or with clusters what
    stands for it. `mean` is measured from `centre`, and `slopes` is its derivative in θ.
    """

    root: Array
    scale: Array
    centre: Array
    count: Array
    mean: Array
    spread: Array
    slopes: Array
    two_step: Array

    @property
    def objective(self) -> Array:
        """N · g'Wg."""
        return self.count * ((self.root @ self.mean) ** 2).sum()


def _given_matrix(weighting: Any) -> Any:
    if isinstance(weighting, jax.core.Tracer):
        return weighting
    try:
        matrix = np.array(weighting, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            '`weighting` must be "one-step", "two-step" or a square matrix, '
            f"not {weighting!r:.60}."
        )
    diagonal = matrix.diagonal()
    if np.isfinite(matrix).all() and (diagonal > 0).all():
        unit = matrix / np.sqrt(np.outer(diagonal, diagonal))
        # A computed inverse is symmetric only to rounding.
        if np.allclose(unit, unit.T, rtol=0, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0:
            return (matrix + matrix.T) / 2
    raise ValueError("The matrix given as `weighting` must be symmetric and positive definite.")
