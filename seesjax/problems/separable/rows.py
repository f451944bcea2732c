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

from seesjax.core.criteria import Criterion
from seesjax.core.model import Data
from seesjax.core.parameters import Theta
from seesjax.core.separable import SeparableModel


class Rows:
    shape: tuple[int, ...]
    """The shape of one row's p, as the model sees it."""

    def __init__(self, model: SeparableModel, data: Data) -> None:
        self._model, self._data, self._names = model, data, model.names
        self._columns = jax.tree.map(lambda column: jnp.moveaxis(column, 0, -1), data)
        theta = jax.ShapeDtypeStruct((len(model.names),), float)
        self.shape = jax.eval_shape(lambda theta: self.of(model.guess, theta), theta).shape[:-1]
        self.size = math.prod(self.shape)

    def of(self, method: Callable[..., Any], theta: Array) -> Array:
        """`method(theta, row)` in every row."""
        named = Theta(theta, self._names)
        values = jax.vmap(lambda row: method(named, row), -1, -1)(self._columns)
        return jnp.asarray(values, dtype=float)

    def at(self, method: Callable[..., Any], p: Array, theta: Array) -> Array:
        """`method(p, theta, row)` in every row, flattened to shape (values, n)."""
        return self._each(method, p, theta).reshape(-1, p.shape[-1])

    def terms(self, criterion: Criterion, p: Array, theta: Array) -> Array:
        """The criterion's terms, with the rows first."""
        by_row = jnp.moveaxis(self._each(getattr(self._model, criterion.method), p, theta), -1, 0)
        return criterion.terms(self._model, self._data, theta, by_row)

    def _each(self, method: Callable[..., Any], p: Array, theta: Array) -> Array:
        named, n = Theta(theta, self._names), p.shape[-1]
        each = jax.vmap(lambda p, row: method(p, named, row), -1, -1)
        return each(p.reshape(*self.shape, n), self._columns)
