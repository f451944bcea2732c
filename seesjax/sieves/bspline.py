"""Cubic B-splines on equally spaced knots."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.arguments import require_between, require_count
from seesjax.sieves.base import Basis, along_each_axis, second_differences, tensor_product

# The four splines that are not zero on an interval: a row for each power of t, highest first.
_PIECES = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


class BSpline(Basis):
    """Cubic B-splines with `size` functions per dimension, and their tensor products.

    Beyond the domain the end pieces continue. `roughness` weighs the squared second differences
    of the coefficients.
    """

    size: int = eqx.field(static=True)
    roughness: float = eqx.field(static=True, default=1e-3)

    def __check_init__(self) -> None:
        require_count(self.size, 4, "The size of a cubic B-spline")
        require_between(self.roughness, 0, math.inf, "roughness", closed_below=True)

    @property
    def label(self) -> str:
        return f"BSpline({self.size})"

    def grown(self) -> "BSpline":
        return BSpline(self.size + max(2, self.size // 2), self.roughness)

    def count(self, dimensions: int) -> int:
        return self.size**dimensions

    def interval(self, coordinate: Array) -> Array:
        """The knot interval of each point, which is also its first function that is not zero."""
        position = lax.stop_gradient(coordinate) * (self.size - 3)
        return jnp.clip(position.astype(jnp.int32), 0, self.size - 4)

    def window(self, *coordinates: Array) -> Array:
        """The 4ᴰ functions that are not zero at each point."""
        return tensor_product([self._pieces(coordinate) for coordinate in coordinates])

    def basis(self, *coordinates: Array) -> Array:
        return tensor_product([self._axis(coordinate) for coordinate in coordinates])

    def quadrature(self) -> tuple[int, int]:
        return self.size - 3, 6

    def roughness_matrix(self, dimensions: int) -> Array:
        return along_each_axis(self.roughness * second_differences(self.size), dimensions)

    def _pieces(self, coordinate: Array) -> Array:
        t = (coordinate * (self.size - 3) - self.interval(coordinate))[..., None]
        cubic, square, linear, constant = _PIECES.reshape(4, *(1,) * coordinate.ndim, 4)
        return ((cubic * t + square) * t + linear) * t + constant

    def _axis(self, coordinate: Array) -> Array:
        pieces = self._pieces(coordinate)
        function = lax.broadcasted_iota(jnp.int32, (*coordinate.shape, self.size), coordinate.ndim)
        place = function - self.interval(coordinate)[..., None]
        values = jnp.zeros(place.shape)
        for k in range(4):
            values = jnp.where(place == k, pieces[..., k : k + 1], values)
        return values
