"""A separable model's functions over all its rows at once.

Rows run along the last axis, so p has shape (J, n). With the few elements of p last, XLA would
not vectorise.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.forms import Kernels
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.markets import MEMBERS
from seesjax.model.parameters import Theta
from seesjax.model.separable import SeparableModel
from seesjax.numerics.batches import map_batches, rows_in_cache


class Rows(Kernels):
    shape: tuple[int, ...]
    """The shape of one row's p, as the model sees it."""
    _batch: int | None = None

    def __init__(self, model: SeparableModel, data: Data, in_pieces: bool = True) -> None:
        self._model, self._names, self._data = model, model.names, data
        theta: Any = jax.ShapeDtypeStruct((len(model.names),), float)
        self.shape = jax.eval_shape(lambda theta: self.of(model.guess, theta), theta).shape[:-1]
        self.size = math.prod(self.shape)
        if MEMBERS in data and in_pieces:
            self._batch = self._rows_in_cache(model.residual)

    @property
    def are_batched(self) -> bool:
        return self._batch is not None and self._batch < len(self._data[MEMBERS])

    def in_batches(self, function: Callable[["Rows", Array], Any], p: Array) -> Any:
        """`function(self, p)`, with the rows first in `p` and in the result.

        Markets go a few at a time, because each has large arrays of its own.
        """
        if self._batch is None or self._batch >= len(p):
            return function(self, p)

        def of_batch(batch: tuple[Data, Array]) -> Any:
            return function(self.replace(_data=batch[0]), batch[1])

        # Reverse derivatives then compute those arrays again, which is faster than storing them.
        return map_batches(
            jax.checkpoint(of_batch, prevent_cse=False), (self._data, p), self._batch
        )

    def of(self, method: Callable[..., Any], theta: Array) -> Array:
        """`method(theta, row)` in every row."""
        named = Theta(theta, self._names)
        values = jax.vmap(lambda row: method(named, row), -1, -1)(self._columns)
        return jnp.asarray(values, dtype=float)

    def at(self, method: Callable[..., Any], p: Array, theta: Array) -> Array:
        """`method(p, theta, row)` in every row, flattened to shape (values, n)."""
        if self._batch is not None and self._batch < p.shape[-1]:
            return self.in_batches(lambda rows, p: rows.at(method, p.T, theta).T, p.T).T
        return self._each(method, p, theta).reshape(-1, p.shape[-1])

    def each(self, method: Callable[..., Any], p: Array, theta: Array) -> Array:
        """`method(p, theta, row)` in every row, with the rows first."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), self._each(method, p, theta))

    def terms(self, criterion: Criterion, p: Array, theta: Array) -> Array:
        """The criterion's terms, with the rows first."""
        if not criterion.reads_rows:
            return criterion.simulate(self._model, p[:, 0].reshape(self.shape), theta)
        score = criterion.scorer(self._model)
        rows = self if self._batch is None else self.replace(_batch=self._rows_in_cache(score))
        by_row = rows.in_batches(lambda rows, p: rows.each(score, p.T, theta), p.T)
        return criterion.terms(self._model, self._data, theta, by_row)

    def _rows_in_cache(self, method: Callable[..., Any]) -> int | None:
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self._data)
        theta: Any = jax.ShapeDtypeStruct((len(self._names),), float)
        p = jax.ShapeDtypeStruct(self.shape, float)
        return rows_in_cache(lambda *at: method(*at), p, Theta(theta, self._names), row)

    @property
    def _columns(self) -> Data:
        return jax.tree.map(lambda column: jnp.moveaxis(column, 0, -1), self._data)

    def _each(self, method: Callable[..., Any], p: Array, theta: Array) -> Array:
        named, n = Theta(theta, self._names), p.shape[-1]
        each = jax.vmap(lambda p, row: method(p, named, row), -1, -1)
        return each(p.reshape(*self.shape, n), self._columns)
