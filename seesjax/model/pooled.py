"""Moments that are functions of sums over the markets, such as a survey's means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.model.base import Data, Model
from seesjax.model.moments import Moments
from seesjax.numerics.arrays import xp


class Terms(NamedTuple):
    """The rows' terms, and the pooled moments with their covariance."""

    rows: Array
    pooled: Array
    variance: Array


class PooledMoments(Moments):
    """The rows' moments, and after them the pooled ones, whose noise is their own."""

    def scorer(self, model: Any) -> Callable[..., Any]:
        return lambda *at: (model.moments(*at), model.pooled_terms(*at))

    def terms(self, model: Model, data: Data, theta: Array, by_row: Any) -> Any:
        sums = jax.tree.map(lambda x: jnp.tensordot(self.weights, x, 1), by_row[1])
        pooled, variance = model.pooled_moments(sums)
        return Terms(
            super().terms(model, data, theta, by_row[0]), pooled, lax.stop_gradient(variance)
        )

    def absorbed(self, model: Model, data: Data, terms: Terms) -> Terms:
        return terms._replace(rows=super().absorbed(model, data, terms.rows))

    def mean(self, terms: Terms) -> Array:
        return xp.concatenate([self._over_rows(terms.rows), terms.pooled]) - self.centre

    def deviations(self, terms: Terms) -> Array:
        return xp.pad(super().deviations(terms.rows), ((0, 0), (0, len(terms.pooled))))

    def noise(self, terms: Terms) -> Array:
        return xp.pad(terms.variance, (len(self._over_rows(terms.rows)), 0))
