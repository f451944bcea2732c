"""Polynomial sieves."""

import abc
import functools
import itertools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.errors import require_between, require_count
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
        return tensor_product([self._axis(u) for u in coordinates])

    def quadrature(self) -> tuple[int, int]:
        return 1, 2 * self.size

    def roughness_matrix(self, dimensions: int) -> Array:
        return along_each_axis(self.roughness * self._bending(), dimensions)

    @abc.abstractmethod
    def _axis(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _bending(self) -> np.ndarray: ...


class Chebyshev(_Polynomial):
    """Chebyshev polynomials of degree below `size` in each dimension."""

    def _axis(self, u: Array) -> Array:
        return _chebyshev(u, self.size)

    def _bending(self) -> np.ndarray:
        return np.diag(_chebyshev_bending(np.arange(self.size)))


class Bernstein(_Polynomial):
    """The `size` Bernstein polynomials of degree `size - 1` in each dimension."""

    def _axis(self, u: Array) -> Array:
        degree = self.size - 1
        terms = [math.comb(degree, k) * u**k * (1 - u) ** (degree - k) for k in range(self.size)]
        return jnp.stack(terms, axis=-1)

    def _bending(self) -> np.ndarray:
        return second_differences(self.size)


class Polynomial(Basis):
    """Every polynomial of total degree up to `degree`.

    In D dimensions there are C(degree + D, D) functions, far fewer than in a tensor product.
    """

    degree: int = eqx.field(static=True)
    roughness: float = eqx.field(static=True, default=1e-6)

    def __check_init__(self) -> None:
        require_count(self.degree, 1, "The degree of a polynomial")
        require_between(self.roughness, 0, math.inf, "roughness", closed_below=True)

    @property
    def label(self) -> str:
        return f"Polynomial({self.degree})"

    def grown(self) -> "Polynomial":
        return Polynomial(self.degree + max(1, self.degree // 4), self.roughness)

    def count(self, dimensions: int) -> int:
        return math.comb(self.degree + dimensions, dimensions)

    def basis(self, *coordinates: Array) -> Array:
        axes = [_chebyshev(u, self.degree + 1) for u in coordinates]
        factors = zip(axes, self._degrees(len(axes)).T, strict=True)
        return functools.reduce(jnp.multiply, (axis[..., degrees] for axis, degrees in factors))

    def quadrature(self) -> tuple[int, int]:
        return 1, 2 * (self.degree + 1)

    def roughness_matrix(self, dimensions: int) -> Array:
        bending = _chebyshev_bending(self._degrees(dimensions).sum(axis=1))
        return jnp.diag(self.roughness * bending)

    def _degrees(self, dimensions: int) -> np.ndarray:
        """A row for each function, holding its degree in each dimension."""
        # A function is a choice of `degree` factors, each an input or else the constant.
        choices = itertools.combinations_with_replacement(range(dimensions + 1), self.degree)
        return np.array([np.bincount(each, minlength=dimensions + 1)[1:] for each in choices])


def polynomial_within(count: int, dimensions: int) -> Polynomial:
    """The largest `Polynomial` with at most `count` functions, or else the quadratics."""
    degree = 2
    while Polynomial(degree + 1).count(dimensions) <= count:
        degree += 1
    return Polynomial(degree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _chebyshev(u: Array, size: int) -> Array:
    return _by_doubling(2 * u[..., None] - 1, size)


@functools.partial(jax.jit, static_argnums=1)
def _by_doubling(x: Array, size: int) -> Array:
    """T(k) and T(k + 1) give T(2k) to T(2k + 2), so every degree is reached by its binary digits.

    That is one short kernel, where the usual recurrence would be a long program.
    """
    x = jnp.broadcast_to(x, (*x.shape[:-1], size))
    this, following = jnp.ones_like(x), x
    for digit in reversed(range((size - 1).bit_length())):
        odd = jnp.broadcast_to(np.arange(size) >> digit & 1 == 1, x.shape)
        between, square = 2 * this * following - x, 2 * lax.select(odd, following, this) ** 2 - 1
        this, following = lax.select(odd, between, square), lax.select(odd, square, between)
    return this


@_chebyshev.defjvp
def _chebyshev_slope(size: int, at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """The slopes are sums of the same polynomials, so a derivative of any order is one product."""
    terms = _chebyshev(at[0], size)
    slopes = terms[..., :-1] @ np.polynomial.chebyshev.chebder(np.eye(size), scl=2)
    return terms, slopes * change[0][..., None]


def _chebyshev_bending(degree: np.ndarray) -> np.ndarray:
    return (degree * (degree - 1.0)) ** 2
