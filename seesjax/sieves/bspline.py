"""Cubic B-splines on equally spaced knots."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.errors import require_between, require_count
from seesjax.sieves.base import Basis, along_each_axis, second_differences, tensor_product

# The four cubics that are not zero on an interval, with the highest power of t first.
_PIECES = (np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6).tolist()


class BSpline(Basis):
    """Cubic B-splines with `size` functions per dimension, and their tensor products.

    Beyond the domain the end pieces continue. `roughness` weighs a small penalty on the squared
    second derivative.
    """

    size: int = eqx.field(static=True)
    roughness: float = eqx.field(static=True, default=1e-5)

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

    def pieces(self, coordinate: Array) -> list[Array]:
        """The four functions that are not zero at each point."""
        t = coordinate * (self.size - 3) - self.interval(coordinate)
        return [((a * t + b) * t + c) * t + d for a, b, c, d in _PIECES]

    def axis(self, coordinate: Array) -> Array:
        """Every function of one coordinate, on a new first axis."""
        function = lax.broadcasted_iota(jnp.int32, (self.size, *coordinate.shape), 0)
        place = function - self.interval(coordinate)[None]
        values = jnp.zeros(place.shape)
        for k, piece in enumerate(self.pieces(coordinate)):
            values = lax.select(place == k, lax.broadcast(piece, (self.size,)), values)
        return values

    def basis(self, *coordinates: Array) -> Array:
        return tensor_product([jnp.moveaxis(self.axis(each), 0, -1) for each in coordinates])

    def quadrature(self) -> tuple[int, int]:
        return self.size - 3, 6

    def roughness_matrix(self, dimensions: int) -> Array:
        # This makes the penalty on a given function the same whatever the size.
        weight = self.roughness * (self.size - 3) ** 4
        return along_each_axis(weight * second_differences(self.size), dimensions)
