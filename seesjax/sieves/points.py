"""Penalty points: where ρ looks for departures from equilibrium."""

import abc
import itertools
import math

import equinox as eqx
import numpy as np

from seesjax._jax.call_log import Watched
from seesjax.errors import require_count
from seesjax.sieves.base import Basis

# The paper sums over 1,000 grid points. Quadrature weights total the same, so ω means the same.
_TOTAL_WEIGHT = 1000.0


class PenaltyPoints(Watched):
    """A choice of penalty points."""


class Observed(PenaltyPoints):
    """The rows of the data, or every state of a finite model."""


class Rule(PenaltyPoints):
    """Points spread over the sieve's domain, whatever the data."""

    @abc.abstractmethod
    def count(self, sieve: Basis, dimensions: int) -> int:
        """How many points there are."""

    @abc.abstractmethod
    def place(self, sieve: Basis, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """Points in the unit cube, shape (points, dimensions), and their weights."""


class Grid(Rule):
    """`size` equally spaced points per dimension, each with weight 1."""

    size: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_count(self.size, 2, "The size of a grid")

    def count(self, sieve: Basis, dimensions: int) -> int:
        return self.size**dimensions

    def place(self, sieve: Basis, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        return _tensor(np.linspace(0, 1, self.size), np.ones(self.size), dimensions)


class Quadrature(Rule):
    """Gauss–Legendre `nodes` in each knot interval, with weights that total 1,000."""

    nodes: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.nodes is not None:
            require_count(self.nodes, 1, "The number of quadrature nodes")

    def count(self, sieve: Basis, dimensions: int) -> int:
        return math.prod(self._layout(sieve)) ** dimensions

    def place(self, sieve: Basis, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        intervals, count = self._layout(sieve)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        axis = (np.arange(intervals)[:, None] + (nodes + 1) / 2).ravel() / intervals
        points, weights = _tensor(axis, np.tile(weights, intervals), dimensions)
        return points, _TOTAL_WEIGHT * weights / weights.sum()

    def _layout(self, sieve: Basis) -> tuple[int, int]:
        intervals, nodes = sieve.quadrature()
        return intervals, self.nodes or nodes


class Halton(Rule):
    """`size` points that fill any number of dimensions evenly, with weights that total 1,000.

    By default there are eight for each function of the sieve, and at least 512.
    """

    size: int | None = eqx.field(static=True, default=None)
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        require_count(self.seed, 0, "seed")
        if self.size is not None:
            require_count(self.size, 2, "The number of Halton points")

    def count(self, sieve: Basis, dimensions: int) -> int:
        return self.size or max(8 * sieve.count(dimensions), 512)

    def place(self, sieve: Basis, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        count = self.count(sieve, dimensions)
        return halton(count, dimensions, self.seed), np.full(count, _TOTAL_WEIGHT / count)


def halton(count: int, dimensions: int, seed: int = 0) -> np.ndarray:
    """The first points of a scrambled Halton sequence in the unit cube."""
    from scipy.stats import qmc

    return qmc.Halton(dimensions, rng=seed).random(count)


def _tensor(
    axis: np.ndarray, weights: np.ndarray, dimensions: int
) -> tuple[np.ndarray, np.ndarray]:
    index = np.array(list(itertools.product(range(len(axis)), repeat=dimensions)))
    return axis[index], weights[index].prod(axis=1)
