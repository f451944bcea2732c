"""A sieve's functions at the rows' points: the linear map from β to values, and its transposes.

Each of n rows reads J values. Rows run along the last axis, where XLA vectorises. Coefficients
have shape (1, size, columns). A design holds the functions' partial derivatives in their
inputs too, one for each of `orders`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.numerics.batches import is_many
from seesjax.sieves import Basis, BSpline

Order = tuple[int, ...]
"""The inputs that a partial derivative is taken in: () for the value, (0, 1) for a cross term."""

# Up to this many functions, one matrix product beats scattering each row's few terms.
_DENSE_LIMIT = 150


class DesignMatrix:
    """A basis held as a product of factors, each (functions in the factor, J, n).

    B-splines have a factor for each input, so that only their Gram matrix needs the product.
    """

    def __init__(self, sieve: Basis, inputs: Array, functions: int, order: int) -> None:
        """`inputs` has shape (D, J, n). `functions` is 1 if a row's values share one, or else J."""
        combine, dimensions = itertools.combinations_with_replacement, range(len(inputs))
        orders = [each for k in range(order + 1) for each in combine(dimensions, k)]
        self.orders, self._sieve, self._inputs, self._functions = orders, sieve, inputs, functions
        if isinstance(sieve, BSpline):
            by_degree = [_partial(sieve.axis, (0,) * k)(inputs) for k in range(len(orders[-1]) + 1)]
            axes = [[each[:, axis] for each in by_degree] for axis in range(len(inputs))]
            self._factors = [[each[o.count(a)] for a, each in enumerate(axes)] for o in orders]
        else:
            self._factors = [
                [jnp.moveaxis(_partial(sieve.basis, o)(*inputs), -1, 0)] for o in orders
            ]
        self._grid = tuple(len(factor) for factor in self._factors[0])

    def read(self, coefficients: Array, order: int) -> list[Array]:
        """The values and their partial derivatives up to `order`, each (columns, J, n)."""
        columns = coefficients.shape[-1]
        if columns > 1 and len(self._grid) > 1 and is_many(self._inputs.shape[-1]):
            each = jnp.moveaxis(coefficients, -1, 0)[..., None]
            return [x[:, 0] for x in lax.map(lambda column: self.read(column, order), each)]
        table = coefficients.reshape(self._functions, -1, columns).mT
        table = table.reshape(self._functions, -1, self._grid[-1])

        def contract(factors: list[Array]) -> Array:
            if self._functions == 1:
                values = jnp.tensordot(table[0], factors[-1], 1)
            else:
                values = jnp.einsum("jak,kjn->ajn", table, factors[-1])
            for factor in reversed(factors[:-1]):
                values = jnp.sum(values.reshape(-1, *factor.shape) * factor[None], axis=1)
            return values

        pairs = zip(self._factors, self.orders, strict=True)
        return [contract(factors) for factors, taken in pairs if len(taken) <= order]

    def pull(self, terms: Sequence[Array]) -> Array:
        """The transpose of `read`, up to the first order."""
        # Terms that share their last factor share one matrix product.
        by_last: dict[int, tuple[Array, Array]] = {}
        for (*leading, last), term in zip(self._factors, terms, strict=False):
            spread = _products([term, *leading])
            earlier = by_last.get(id(last))
            by_last[id(last)] = last, spread if earlier is None else earlier[1] + spread
        # Transposing here, not inside the product, lets a fixed basis be transposed only once.
        formula = "ajn,jnk->ak" if self._functions == 1 else "ajn,jnk->jak"
        total = sum(
            jnp.einsum(formula, spread, lax.optimization_barrier(jnp.moveaxis(last, 0, -1)))
            for last, spread in by_last.values()
        )
        total = jnp.reshape(total, (self._functions, len(terms[0]), -1))
        return total.mT.reshape(1, -1, len(terms[0]))

    def gram(self, curvature: Array) -> Array:
        """Σ B'WB over the rows, for W of shape (J, J, n)."""
        if uses_windows(self._sieve, len(self._inputs), self._functions):
            return self._scattered_gram(curvature)
        basis = _products(self._factors[0])
        if self._functions > 1:
            total = jnp.einsum("ajn,jkn,bkn->jakb", basis, curvature, basis)
            return total.reshape(1, self._functions * len(basis), -1)
        weighted = sum(row[None] * basis[:, k, None] for k, row in enumerate(curvature))
        return jnp.tensordot(basis, jnp.asarray(weighted), ((1, 2), (1, 2)))[None]

    def _scattered_gram(self, curvature: Array) -> Array:
        """Add up each row's 4ᴰ × 4ᴰ terms, at a cost that does not grow with the sieve."""
        sieve, inputs = self._sieve, self._inputs
        assert isinstance(sieve, BSpline)
        dimensions, points, n = inputs.shape
        windows = _products(list(jnp.stack(sieve.pieces(inputs), axis=1))).T
        function = jnp.arange(points, dtype=jnp.int32) % self._functions
        function = jnp.broadcast_to(function[None, :, None], (1, points, n))
        corners = jnp.concatenate([function, sieve.interval(inputs)]).T
        grid, window = (self._functions, *self._grid), (1, *(4,) * dimensions)
        axes = tuple(range(2 * len(grid)))
        numbers = lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)

        half = jnp.zeros(2 * grid)
        for j, k in itertools.combinations_with_replacement(range(points), 2):
            weighted = (0.5 if j == k else 1.0) * curvature[j, k, :, None] * windows[:, j]
            terms = (weighted[:, :, None] * windows[:, k, None, :]).reshape(n, *window, *window)
            places = jnp.concatenate([corners[:, j], corners[:, k]], axis=-1)
            half = lax.scatter_add(half, places, terms, numbers, mode="promise_in_bounds")
        half = half.reshape(1, math.prod(grid), -1)
        return half + half.mT


def uses_windows(sieve: Basis, dimensions: int, functions: int) -> bool:
    return isinstance(sieve, BSpline) and functions * sieve.count(dimensions) > _DENSE_LIMIT


def _products(factors: Sequence[Array]) -> Array:
    """All products of one function from each factor, along the first axis."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, *b.shape[1:]), factors)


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
