"""A sieve whose every member is monotone, or non-negative, or both."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seesjax.errors import ModelError, require_choice, require_count
from seesjax.sieves.base import Basis
from seesjax.sieves.bspline import BSpline
from seesjax.sieves.polynomial import Bernstein

# A root of 0 is a stationary point, so a search starts at least this share of the way off it.
_CLEARANCE = 0.01
_ROUGHNESS = 1e-8


class Shaped(Basis):
    """A `BSpline` or `Bernstein` sieve, held to a shape, for a `ContinuousModel`.

    These functions inherit the shape of their coefficients. The unknowns are the square roots of
    the coefficients, or of their steps, so the shape holds exactly at every ω, and may bind.

    Args:
        sieve: The sieve to restrict.
        shapes: "increasing" or "decreasing", "nonnegative", or one of each. They apply to every
            element of p.
        axis: The element of the state along which p is monotone.
    """

    sieve: BSpline | Bernstein
    shapes: tuple[str, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def __init__(self, sieve: BSpline | Bernstein, *shapes: str, axis: int = 0) -> None:
        if not isinstance(sieve, BSpline | Bernstein):
            raise TypeError(f"Only a BSpline or a Bernstein sieve can be shaped, not {sieve!r}.")
        for shape in shapes or (None,):
            require_choice(shape, ("increasing", "decreasing", "nonnegative"), "A shape")
        if {"increasing", "decreasing"} <= set(shapes):
            raise ValueError('A sieve cannot be both "increasing" and "decreasing".')
        require_count(axis, 0, "axis")
        self.sieve, self.shapes, self.axis = sieve, tuple(sorted(set(shapes))), int(axis)

    @property
    def label(self) -> str:
        return f"{' '.join(self.shapes)} {self.sieve.label}"

    def grown(self) -> "Shaped":
        return Shaped(self.sieve.grown(), *self.shapes, axis=self.axis)

    def count(self, dimensions: int) -> int:
        return self.sieve.count(dimensions)

    def basis(self, *coordinates: Array) -> Array:
        raise ModelError(f"Only a ContinuousModel can use the {self.label}.")

    def quadrature(self) -> tuple[int, int]:
        return self.sieve.quadrature()

    def roughness_matrix(self, dimensions: int) -> Array:
        return _ROUGHNESS * jnp.eye(self.count(dimensions))

    def coefficients(self, unknowns: Array, dimensions: int) -> Array:
        """The coefficients on `sieve` that these unknowns stand for, a row for each function."""
        if self.shapes == ("nonnegative",):
            return unknowns**2
        roots = self._upward(unknowns, dimensions)
        first = roots[..., :1] ** 2 if "nonnegative" in self.shapes else roots[..., :1]
        steps = jnp.concatenate([first, roots[..., 1:] ** 2], axis=-1)
        return self._restored(jnp.cumsum(steps, axis=-1))

    def unknowns(self, coefficients: Array, dimensions: int) -> Array:
        """Where to start a search for a function like the one with these coefficients."""
        size = jnp.abs(coefficients).max(axis=-1, keepdims=True)
        least = _CLEARANCE * jnp.where(size > 0, size, 1.0) / self.sieve.size
        if self.shapes == ("nonnegative",):
            return jnp.sqrt(jnp.maximum(coefficients, least))
        steps = jnp.diff(self._upward(coefficients, dimensions), prepend=0.0)
        roots = jnp.sqrt(jnp.maximum(steps, least.reshape(-1, *[1] * dimensions)))
        if "nonnegative" not in self.shapes:
            roots = roots.at[..., 0].set(steps[..., 0])
        return self._restored(roots)

    def _upward(self, rows: Array, dimensions: int) -> Array:
        """A grid for each function, which should rise along its last axis."""
        if self.axis >= dimensions:
            raise ModelError(f"`axis` is {self.axis}, but the state has {dimensions} element(s).")
        grids = jnp.moveaxis(rows.reshape(-1, *[self.sieve.size] * dimensions), self.axis + 1, -1)
        return grids[..., ::-1] if "decreasing" in self.shapes else grids

    def _restored(self, grids: Array) -> Array:
        grids = grids[..., ::-1] if "decreasing" in self.shapes else grids
        return jnp.moveaxis(grids, -1, self.axis + 1).reshape(len(grids), -1)
