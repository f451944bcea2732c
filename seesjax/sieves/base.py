"""What a sieve is."""

import abc
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.call_log import Watched


class Sieve(Watched):
    """A family of approximations to p."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """A short description for summaries."""

    @abc.abstractmethod
    def grown(self) -> "Sieve | None":
        """The next larger sieve of this family, or None if there is none."""


class Table(Sieve):
    """The exact table β = p: one free unknown for each element of p in each row or state."""

    @property
    def label(self) -> str:
        return "Table()"

    def grown(self) -> None:
        return None


class Basis(Sieve):
    """Linear combinations of known functions on the unit cube."""

    @abc.abstractmethod
    def count(self, dimensions: int) -> int:
        """How many functions there are."""

    @abc.abstractmethod
    def basis(self, *coordinates: Array) -> Array:
        """Every function, on a new last axis, at points given as one array per dimension."""

    @abc.abstractmethod
    def quadrature(self) -> tuple[int, int]:
        """Into how many intervals to cut each axis, and how many nodes suit an interval."""

    @abc.abstractmethod
    def roughness_matrix(self, dimensions: int) -> Array:
        """M in the small penalty β'Mβ, which settles coefficients that no point reaches.

        It is measured against the likelihood's mean curvature per coefficient.
        """


def tensor_product(axes: Sequence[Array]) -> Array:
    """All products of one function from each axis, with the last axis varying fastest."""

    def join(left: Array, right: Array) -> Array:
        return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)

    return functools.reduce(join, axes)


def second_differences(size: int) -> np.ndarray:
    """M such that β'Mβ sums the squared second differences of β."""
    differences = np.diff(np.eye(size), 2, axis=0)
    return differences.T @ differences


def along_each_axis(matrix: np.ndarray, dimensions: int) -> Array:
    """A quadratic form on one axis of a tensor product, summed over the axes."""
    total = jnp.asarray(matrix)
    for _ in range(dimensions - 1):
        total = jnp.kron(total, jnp.eye(len(matrix))) + jnp.kron(jnp.eye(len(total)), matrix)
    return total
