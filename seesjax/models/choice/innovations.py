"""The random part of a continuous state's motion: how to draw it, and how to integrate over it."""

import abc
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import Data, Watched, linalg, require_count
from seesjax.models.markov import as_numbers

# Of a standardised sample, a polynomial this small vanishes at every value but for rounding.
_VANISHED = 1e-16


class Shock(Watched):
    """A random vector, with quadrature `nodes` of shape (count, dimensions) and their `weights`."""

    nodes: eqx.AbstractVar[Any]
    weights: eqx.AbstractVar[Any]
    column: eqx.AbstractVar[str | None]
    """The column of the data from which a fit estimates the distribution, if any."""

    @abc.abstractmethod
    def draw(self, key: Array, n: int) -> Array:
        """`n` draws, shape (n, dimensions)."""

    @abc.abstractmethod
    def calibrate(self, data: Data, weights: Array) -> Self:
        """The shock with the quadrature that a fit to these data uses."""


class NormalShock(Shock):
    """Independent standard normals.

    Args:
        dimensions: How many there are.
        nodes: The Gauss–Hermite nodes in each dimension: by default 7 in one dimension and 4 in
            two. Beyond two the default is a rule of 2·`dimensions` points, exact for cubics.
    """

    nodes: Any
    weights: Any
    column: None = eqx.field(static=True, repr=False)

    def __init__(self, dimensions: int = 1, nodes: int | None = None) -> None:
        require_count(dimensions, 1, "dimensions")
        nodes = {1: 7, 2: 4}.get(dimensions) if nodes is None else nodes
        self.column = None
        if nodes is None:
            axes = math.sqrt(dimensions) * np.eye(dimensions)
            self.nodes, weights = np.vstack([axes, -axes]), np.ones(2 * dimensions)
        else:
            require_count(nodes, 1, "nodes")
            axis, masses = np.polynomial.hermite_e.hermegauss(nodes)
            index = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
            self.nodes, weights = axis[index], masses[index].prod(axis=1)
        self.weights = weights / weights.sum()

    def draw(self, key: Array, n: int) -> Array:
        return jax.random.normal(key, (n, self.nodes.shape[1]))

    def calibrate(self, data: Data, weights: Array) -> Self:
        return self


class EmpiricalShock(Shock):
    """One number, equally likely to be each of `values`.

    Args:
        values: A sample of the shock.
        column: If given, a fit takes this column of the data in place of `values`, and a
            simulation writes it.
        nodes: The size of the quadrature, which is exact for polynomials below twice this degree.
    """

    values: Any = eqx.field(repr=False)
    nodes: Any
    weights: Any
    column: str | None = eqx.field(static=True)

    def __init__(self, values: Any, column: str | None = None, nodes: int = 5) -> None:
        require_count(nodes, 1, "nodes")
        self.values, self.column = as_numbers(values, "A shock's sample"), column
        if self.values.ndim != 1 or not self.values.size or not np.isfinite(self.values).all():
            raise ValueError("A shock's sample must be a flat list of finite numbers.")
        self.nodes, self.weights = _gauss_rule(self.values, np.ones_like(self.values), nodes)

    def draw(self, key: Array, n: int) -> Array:
        return jax.random.choice(key, jnp.asarray(self.values), (n, 1))

    def calibrate(self, data: Data, weights: Array) -> Self:
        if self.column is None:
            return self
        rule = _gauss_rule(jnp.asarray(data[self.column]), weights, len(self.nodes))
        return eqx.tree_at(lambda shock: (shock.nodes, shock.weights), self, rule)


def _gauss_rule(values: Any, weights: Any, count: int) -> tuple[Any, Any]:
    """The Gaussian quadrature of a weighted sample, in NumPy or in JAX as `values` is.

    The recurrence of the sample's orthonormal polynomials forms a tridiagonal matrix, whose
    eigenvalues are the nodes. With fewer distinct values than nodes, the spare weights are 0.
    """
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    shares = weights / weights.sum()
    mean = shares @ values
    spread = xp.sqrt(shares @ (values - mean) ** 2)
    x = (values - mean) / xp.where(spread > 0, spread, 1.0)
    before, current = xp.zeros_like(x), xp.ones_like(x)
    centres, links = [], [xp.zeros(())]
    for _ in range(count):
        centres.append(shares @ (x * current**2))
        following = (x - centres[-1]) * current - links[-1] * before
        size = shares @ following**2
        links.append(xp.sqrt(xp.where(size > _VANISHED, size, 0.0)))
        before, current = current, following / xp.where(size > _VANISHED, links[-1], xp.inf)
    below = xp.diag(xp.stack(links)[1:-1], -1)
    eigh = np.linalg.eigh if xp is np else linalg.eigh
    nodes, vectors = eigh(xp.diag(xp.stack(centres)) + below + below.T)
    return (mean + spread * nodes)[:, None], vectors[0] ** 2
