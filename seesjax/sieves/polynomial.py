"""Polynomial sieves."""

import abc
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.arguments import require_between, require_count
from seesjax.sieves.base import Basis, along_each_axis, second_differences, tensor_product


class _Polynomial(Basis):
    size: int = eqx.field(static=True)
    roughness: float = eqx.field(static=True, default=1e-6)

    def __check_init__(self) -> None:
        require_count(self.size, 2, "The size of a polynomial sieve")
        require_between(self.roughness, 0, math.inf, "roughness", closed_below=True)

    @property
    def label(self) -> str:
        return f"{type(self).__name__}({self.size})"

    def grown(self) -> Self:
        return type(self)(self.size + max(2, self.size // 3), self.roughness)

    def count(self, dimensions: int) -> int:
        return self.size**dimensions

    def basis(self, *coordinates: Array) -> Array:
        return tensor_product([jnp.stack(self._axis(u), axis=-1) for u in coordinates])

    def quadrature(self) -> tuple[int, int]:
        return 1, 2 * self.size

    def roughness_matrix(self, dimensions: int) -> Array:
        return along_each_axis(self.roughness * self._bending(), dimensions)

    @abc.abstractmethod
    def _axis(self, u: Array) -> list[Array]: ...

    @abc.abstractmethod
    def _bending(self) -> np.ndarray: ...


class Chebyshev(_Polynomial):
    """Chebyshev polynomials of degree below `size` in each dimension."""

    def _axis(self, u: Array) -> list[Array]:
        x = 2 * u - 1
        terms = [jnp.ones_like(x), x]
        while len(terms) < self.size:
            terms.append(2 * x * terms[-1] - terms[-2])
        return terms

    def _bending(self) -> np.ndarray:
        degree = np.arange(self.size, dtype=float)
        return np.diag((degree * (degree - 1)) ** 2)


class Bernstein(_Polynomial):
    """The `size` Bernstein polynomials of degree `size - 1` in each dimension."""

    def _axis(self, u: Array) -> list[Array]:
        degree = self.size - 1
        return [math.comb(degree, k) * u**k * (1 - u) ** (degree - k) for k in range(self.size)]

    def _bending(self) -> np.ndarray:
        return second_differences(self.size)
