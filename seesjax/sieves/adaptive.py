"""Cubic splines whose knots gather where they are needed, as at the kink of a borrowing limit."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.sieves.base import Basis, along_each_axis, second_differences, tensor_product

# Errors fall with the fourth power of an interval's width where p is smooth, and with the first
# at a kink.
_ORDER = 2.5
# This share of the knots stays evenly spread.
_EVEN = 0.3
# Enough to bridge the intervals that no point reaches.
_ROUGHNESS = 1e-4


class AdaptiveSpline(Basis):
    """`knots` has a row for each dimension, from 0 to 1. It is None until they are placed."""

    size: int = eqx.field(static=True)
    knots: Any = None

    @property
    def label(self) -> str:
        return f"BSpline({self.size}) with adaptive knots"

    def grown(self) -> "AdaptiveSpline":
        return AdaptiveSpline(self.size + self.size // 2)

    def count(self, dimensions: int) -> int:
        return self.size**dimensions

    def even_knots(self, dimensions: int) -> np.ndarray:
        return np.tile(np.linspace(0, 1, self.size - 2), (dimensions, 1))

    def basis(self, *coordinates: Array) -> Array:
        return tensor_product(list(map(_splines, self.knots, coordinates)))

    def quadrature(self) -> tuple[int, int]:
        return self.size - 3, 6

    def roughness_matrix(self, dimensions: int) -> Array:
        return along_each_axis(_ROUGHNESS * second_differences(self.size), dimensions)

    def following_knots(self, points: Any) -> Array:
        """Points that were even on the unit cube, moved so that each interval keeps its own."""
        even = self.even_knots(1)[0]
        return jax.vmap(jnp.interp, (1, None, 0), 1)(jnp.asarray(points), even, self.knots)

    def volumes(self, points: Array) -> Array:
        """That of the cell between knots in which each point lies."""
        sides = jax.vmap(lambda knots, x: jnp.diff(knots)[_interval(knots, x)], (0, 1))
        return sides(self.knots, points).prod(axis=0)

    def better_knots(self, points: Array, squares: Array) -> Array:
        """Knots that would even out the `squares` of the errors at these points."""
        intervals = self.size - 3

        def along(knots: Array, coordinate: Array) -> Array:
            within = _interval(knots, coordinate)[:, None] == jnp.arange(intervals)
            need = (squares @ within / jnp.maximum(within.sum(axis=0), 1)) ** (0.5 / _ORDER)
            share = (1 - _EVEN) * need / need.sum() + _EVEN * jnp.diff(knots)
            reached = jnp.append(0.0, jnp.cumsum(share))
            return jnp.interp(self.even_knots(1)[0], reached / reached[-1], knots)

        return jax.vmap(along, (0, 1))(self.knots, points)


def _interval(knots: Array, coordinate: Array) -> Array:
    return jnp.sum(lax.stop_gradient(coordinate)[..., None] >= knots[1:-1], axis=-1)


@jax.jit
def _splines(knots: Array, coordinate: Array) -> Array:
    """Every function, on a last axis, by Cox and de Boor's recursion. The end pieces continue."""
    first = _interval(knots, coordinate)
    padded = jnp.pad(knots, 2, mode="edge")
    near = jnp.stack([padded[k : k + len(knots) - 1] for k in range(6)], axis=1)[first]
    t, pieces = jnp.unstack(near, axis=-1), [jnp.ones_like(coordinate)]
    for degree in 1, 2, 3:
        ends = [(t[3 - degree + k], t[3 + k]) for k in range(degree)]
        rising = [x * ((coordinate - a) / (b - a)) for x, (a, b) in zip(pieces, ends, strict=True)]
        falling = [x - up for x, up in zip(pieces, rising, strict=True)]
        pieces = [falling[0], *map(jnp.add, rising[:-1], falling[1:]), rising[-1]]
    place = jnp.arange(len(knots) + 2) - first[..., None]
    return jnp.select([place == k for k in range(4)], [piece[..., None] for piece in pieces])
