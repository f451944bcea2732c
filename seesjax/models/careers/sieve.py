"""A sieve for the late periods that the data do not reach: a grid of years, and cubics between."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.models.careers.space import Space, list_profiles

# A capped number of years, such as schooling, is short and has thresholds. All of it is kept.
_SHORT = 16


class Grid(NamedTuple):
    """The nodes along each element of a profile. The grid is their product."""

    space: Space
    axes: list[np.ndarray]

    @staticmethod
    def of(space: Space, nodes: int) -> "Grid":
        """With so many `nodes` for each kind of years. They crowd into the first years."""
        axes = [np.arange(len(space.groups)), np.arange(len(space.remembered) + 1)]
        for years, cap in zip(list_profiles(space).table.T[2:], space.caps, strict=True):
            span = np.ptp(years)
            whole = span < (nodes if cap is None else max(nodes, _SHORT))
            steps = np.arange(span + 1) if whole else span * np.linspace(0, 1, nodes) ** 2
            axes.append(years.min() + np.unique(np.rint(steps)).astype(int))
        return Grid(space, axes)

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    @property
    def profiles(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(self.size, -1)

    def ahead(self, values: Array, scale: Array) -> Array:
        """From values at the nodes, those at where each choice leads from each node."""

        def shifted(table: Array) -> Array:
            found = []
            for choice in self.space.choices:
                moved = table[:, self.space.last_after(choice), None]
                if choice in self.space.counted:
                    axis = 2 + self.space.counted.index(choice)
                    moved = self._along(moved, axis, self.axes[axis] + 1)
                found.append(jnp.broadcast_to(moved, table.shape).ravel())
            return jnp.stack(found)

        return self._in_logs(shifted, values, scale)

    def at(self, values: Array, scale: Array, profiles: np.ndarray) -> Array:
        """From values at the nodes, those at any profiles."""

        def picked(table: Array) -> Array:
            places = list(profiles.T)
            for axis in range(2, len(self.axes)):
                years, places[axis] = np.unique(places[axis], return_inverse=True)
                table = self._along(table, axis, years)
            return table.ravel()[np.ravel_multi_index(places, table.shape)]

        return self._in_logs(picked, values, scale)

    def _in_logs(self, move: Callable[[Array], Array], values: Array, scale: Array) -> Array:
        """Wages are exponential in years, so it is a value's log that a cubic fits."""
        table = jnp.arcsinh(values / scale).reshape([len(axis) for axis in self.axes])
        return scale * jnp.sinh(move(table))

    def _along(self, table: Array, axis: int, years: np.ndarray) -> Array:
        weights = _cubic(self.axes[axis], np.minimum(years, self.axes[axis][-1]))
        return jnp.moveaxis(jnp.tensordot(weights, table, (1, axis)), 0, axis)


def _cubic(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Lagrange's weights on the four nodes around each point, shape (points, nodes)."""
    weights, count = np.zeros((len(points), len(nodes))), min(len(nodes), 4)
    for row, point in zip(weights, points, strict=True):
        first = np.clip(np.searchsorted(nodes, point) - 2, 0, len(nodes) - count)
        near = nodes[first : first + count]
        for j, node in enumerate(near):
            others = near[near != node]
            row[first + j] = np.prod((point - others) / (node - others))
    return weights
