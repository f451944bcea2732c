"""A sieve's functions at the rows' points: the linear map from β to values, and its transposes.

Each of n rows reads J values. Coefficients have shape (blocks, size, columns). A design holds
the functions' partial derivatives in their inputs too, one array for each of `orders`.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.sieves import Basis, BSpline, Sieve

Order = tuple[int, ...]
"""The inputs that a partial derivative is taken in: () for the value, (0, 1) for a cross term."""

# Up to this many functions, one matrix product beats scattering each row's few terms.
_DENSE_LIMIT = 48


class Design(abc.ABC):
    orders: list[Order]

    @abc.abstractmethod
    def read(self, coefficients: Array, order: int) -> list[Array]:
        """The values and their partial derivatives up to `order`, each (n, J, columns)."""

    @abc.abstractmethod
    def pull(self, terms: Sequence[Array]) -> Array:
        """The transpose of `read`."""

    @abc.abstractmethod
    def gram(self, curvature: Array) -> Array:
        """Σ B'WB over the rows, for W of shape (n, J, J)."""


class TableDesign(Design):
    """β = p: a block of coefficients for each row."""

    def __init__(self) -> None:
        self.orders = [()]

    def read(self, coefficients: Array, order: int) -> list[Array]:
        return [coefficients]

    def pull(self, terms: Sequence[Array]) -> Array:
        return terms[0]

    def gram(self, curvature: Array) -> Array:
        return curvature


class DenseDesign(Design):
    """Every function at every point."""

    def __init__(self, sieve: Basis, inputs: Array, functions: int, orders: list[Order]) -> None:
        self.orders = orders
        self._bases = [
            _partial(sieve.basis, order)(*jnp.unstack(inputs, axis=-1)) for order in orders
        ]
        if functions > 1:
            own = jnp.eye(functions)[None, :, :, None]
            self._bases = [(own * b[:, :, None]).reshape(*b.shape[:2], -1) for b in self._bases]

    def read(self, coefficients: Array, order: int) -> list[Array]:
        pairs = zip(self._bases, self.orders, strict=True)
        return [basis @ coefficients[0] for basis, taken in pairs if len(taken) <= order]

    def pull(self, terms: Sequence[Array]) -> Array:
        pairs = zip(self._bases, terms, strict=False)
        return jnp.asarray(sum(_over_points(basis, term) for basis, term in pairs))[None]

    def gram(self, curvature: Array) -> Array:
        basis = self._bases[0]
        weighted = sum(curvature[:, :, k, None] * basis[:, None, k] for k in range(basis.shape[1]))
        return _over_points(basis, jnp.asarray(weighted))[None]


class WindowDesign(Design):
    """Only the 4ᴰ B-splines that are not zero at each point, so cost does not grow with K."""

    def __init__(self, sieve: BSpline, inputs: Array, functions: int, orders: list[Order]) -> None:
        n, points, dimensions = inputs.shape
        self.orders = orders
        coordinates = jnp.unstack(inputs, axis=-1)
        self._windows = [_partial(sieve.window, order)(*coordinates) for order in orders]
        function = jnp.arange(points, dtype=jnp.int32) % functions
        function = jnp.broadcast_to(function[None, :, None], (n, points, 1))
        self._corners = jnp.concatenate([function, sieve.interval(inputs)], axis=-1)
        self._grid = (functions, *(sieve.size,) * dimensions)
        self._window = (1, *(4,) * dimensions)

    def read(self, coefficients: Array, order: int) -> list[Array]:
        columns = coefficients.shape[-1]
        axes = tuple(range(len(self._grid)))
        local = lax.gather(
            coefficients.reshape(*self._grid, columns),
            self._corners,
            lax.GatherDimensionNumbers(tuple(range(2, 3 + len(axes))), (), axes),
            (*self._window, columns),
            mode="promise_in_bounds",
        ).reshape(*self._windows[0].shape, columns)
        pairs = zip(self._windows, self.orders, strict=True)
        return [jnp.sum(w[..., None] * local, axis=2) for w, taken in pairs if len(taken) <= order]

    def pull(self, terms: Sequence[Array]) -> Array:
        columns = terms[0].shape[-1]
        pairs = zip(self._windows, terms, strict=False)
        updates = jnp.asarray(sum(w[..., None] * term[:, :, None] for w, term in pairs))
        total = _add_windows(
            jnp.zeros((*self._grid, columns)),
            self._corners.reshape(-1, len(self._grid)),
            updates.reshape(-1, *self._window, columns),
        )
        return total.reshape(1, -1, columns)

    def gram(self, curvature: Array) -> Array:
        window, corners = self._windows[0], self._corners
        half = jnp.zeros(2 * self._grid)
        for j, k in itertools.combinations_with_replacement(range(window.shape[1]), 2):
            weighted = (0.5 if j == k else 1.0) * curvature[:, j, k, None] * window[:, j]
            half = _add_windows(
                half,
                jnp.concatenate([corners[:, j], corners[:, k]], axis=-1),
                (weighted[:, :, None] * window[:, k, None, :]).reshape(-1, *2 * self._window),
            )
        half = half.reshape(1, math.prod(self._grid), -1)
        return half + half.mT


def design_of(sieve: Sieve, inputs: Array | None, functions: int, order: int) -> Design:
    """The design at `inputs`, shape (n, J, D) in the unit cube.

    `functions` is 1 if a row's J values come from one function, and J if each has its own.
    """
    if inputs is None or not isinstance(sieve, Basis):
        return TableDesign()
    axes = range(inputs.shape[-1])
    orders = [o for k in range(order + 1) for o in itertools.combinations_with_replacement(axes, k)]
    if isinstance(sieve, BSpline) and uses_windows(sieve, len(axes), functions):
        return WindowDesign(sieve, inputs, functions, orders)
    return DenseDesign(sieve, inputs, functions, orders)


def uses_windows(sieve: Basis, dimensions: int, functions: int) -> bool:
    return isinstance(sieve, BSpline) and functions * sieve.count(dimensions) > _DENSE_LIMIT


def _partial(function: Callable[..., Array], order: Order) -> Callable[..., Array]:
    """A partial derivative of a function that treats its points independently."""
    if not order:
        return function
    axis, lower = order[0], _partial(function, order[1:])

    def derivative(*coordinates: Array) -> Array:
        def along(x: Array) -> Array:
            return lower(*coordinates[:axis], x, *coordinates[axis + 1 :])

        return jax.jvp(along, (coordinates[axis],), (jnp.ones_like(coordinates[axis]),))[1]

    return derivative


def _over_points(left: Array, right: Array) -> Array:
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _add_windows(total: Array, corners: Array, updates: Array) -> Array:
    numbers = lax.ScatterDimensionNumbers(
        tuple(range(1, updates.ndim)), (), tuple(range(corners.shape[-1]))
    )
    return lax.scatter_add(total, corners, updates, numbers, mode="promise_in_bounds")
