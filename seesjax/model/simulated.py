"""The method of simulated moments: the data's statistics against those of simulated units."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import kernel
from seesjax._jax.platforms import tuned_for_cpu
from seesjax.errors import ModelError
from seesjax.model.base import Data, Model, Row
from seesjax.model.criteria import UNIT
from seesjax.model.moments import Moments
from seesjax.model.parameters import Theta
from seesjax.model.separable import SeparableModel
from seesjax.numerics.arrays import segment_sum, xp

TARGETS, TARGET_COV = "_targets", "_target_cov"
"""The one row of data that stands for published moments."""

_DRAWS = "_draws"
# Simulated units at a time: on a CPU they then stay in the cache.
_BATCH, _WIDE_BATCH = 1024, 65_536


def is_simulated(model: Model) -> bool:
    """Whether the model is scored by simulated moments. Any other criterion comes first."""
    return not model.defines("loglik") and not model.defines("moments")


class SimulatedMoments(Moments):
    """g is the `observed` statistics less the mean of simulated units, whose `draws` stay fixed.

    The terms are that mean, in a first row, and under it the mean's own covariance. `rows` holds
    each observed unit's statistics, and `known` the covariance of targets that have no rows.
    """

    reads_rows: ClassVar = False
    is_simulated: ClassVar = True

    rows: Any = None
    known: Any = 0.0
    draws: Any = None

    @property
    def observed(self) -> Array:
        return self.masses @ self.rows / self.count

    def simulate(self, model: Any, p: Any, theta: Array) -> Array:
        """The terms. Only one batch of units is held at a time."""
        named, count = Theta(theta, model.names), model.simulations
        batches = -(-count // (_BATCH if tuned_for_cpu() else _WIDE_BATCH))
        key, centre = _key(self.draws), lax.stop_gradient(self.observed)

        @jax.checkpoint
        def sums(units: Array) -> tuple[Array, Array]:
            drawn = jax.vmap(lambda k: _drawn(model, jax.random.fold_in(key, k), p, named))(units)
            gaps = jnp.where(units[:, None] < count, drawn - centre, 0.0)
            return gaps.sum(axis=0), lax.stop_gradient(gaps).T @ lax.stop_gradient(gaps)

        units = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
        first, second = (part.sum(axis=0) / count for part in lax.map(sums, units))
        noise = lax.stop_gradient(second - jnp.outer(first, first)) / max(count - 1, 1)
        return jnp.vstack([centre + first, noise])

    def mean(self, terms: Array) -> Array:
        return self.observed - terms[0] - self.centre

    def deviations(self, terms: Array) -> Array:
        return self.rows - xp.outer(self._is_head, self.observed)

    def noise(self, terms: Array) -> Array:
        return self.known + terms[1:]


class SimulatedRows(Moments):
    """Where each row has its own equilibrium, each has its own simulated units too.

    A row's term then carries the noise of those, and what its covariates explain cancels.
    """

    is_simulated: ClassVar = True

    rows: Any = None

    @property
    def observed(self) -> Array:
        return self.masses @ self.rows / self.count

    def scorer(self, model: Any) -> Any:
        def moments(p: Array, theta: Theta, row: Row) -> Array:
            each = lax.map(lambda words: _drawn(model, _key(words), p, theta, row), row[_DRAWS])
            return _vector(model.statistics(row)) - each.mean(axis=0)

        return moments


def simulated(
    model: Any, data: Data, masses: Array, draws: Array, by_row: bool
) -> tuple[Moments, Data]:
    """The criterion, and the data as it needs them. `draws` are the two words of a key."""
    plain = Moments.of(model, data, masses)
    fields = {each.name: getattr(plain, each.name) for each in dataclasses.fields(plain)}
    if TARGETS in data:
        return SimulatedMoments(
            **fields, rows=data[TARGETS], known=data[TARGET_COV][0], draws=draws
        ), data
    rows = _statistics(model, data)
    if UNIT in data:
        rows = segment_sum(rows, data[UNIT], len(rows))
    if not by_row:
        return SimulatedMoments(**fields, rows=rows, draws=draws), data
    words = _words(draws, len(rows), -(-model.simulations // len(rows)))
    return SimulatedRows(**fields, rows=rows), data | {_DRAWS: words}


def predicts_statistics(model: Model) -> bool:
    """Whether a counterfactual reports the simulated statistics, for want of a `predict`."""
    return is_simulated(model) and not model.defines("predict")


def row_if_wanted(model: Any, row: Row | None) -> tuple[Row | None, ...]:
    """The last argument of `draw_statistics`: a separable model may ask for its row."""
    wanted = len(inspect.signature(type(model).draw_statistics).parameters) > 4
    if wanted and not isinstance(model, SeparableModel):
        raise ModelError(
            f"{type(model).__name__} must write `draw_statistics(self, key, p, theta)`. Only a "
            "separable model, whose simulated units belong to its rows, may add `row`."
        )
    return (row,) * wanted


def mean_statistics(
    model: Any, p: Any, theta: Theta, row: Row, number: Array, rows: int
) -> dict[str, Array]:
    """Over one row's share of the simulated units. Every scenario has the same draws."""
    count = -(-model.simulations // rows)
    keys = jax.random.split(jax.random.fold_in(_key(jnp.zeros(2, jnp.uint32)), number), count)
    draw = lambda key: model.draw_statistics(key, p, theta, *row_if_wanted(model, row))  # noqa: E731
    drawn = lax.map(draw, keys, batch_size=_BATCH)
    named = drawn if isinstance(drawn, Mapping) else {"statistic": drawn}
    return {
        f"{name}[{k}]" if each.ndim > 1 else name: mean
        for name, each in named.items()
        for k, mean in enumerate(each.mean(axis=0).ravel())
    }


@from_shapes
def names_of(model: Any, data: Data) -> tuple[str, ...] | None:
    """Those of the statistics, if the model gives them by name."""
    found = model.statistics(jax.tree.map(lambda column: column[0], data))
    if not isinstance(found, Mapping):
        return None
    return tuple(
        f"{name}[{j}]" if jnp.ndim(x) else str(name)
        for name, x in found.items()
        for j in range(jnp.size(x))
    )


def require_alike(model: Any, observed: Any, drawn: Any) -> None:
    """Refuse simulated statistics that are not those of the data."""
    both_named = isinstance(observed, Mapping) and isinstance(drawn, Mapping)
    if both_named and list(observed) != list(drawn):
        raise ModelError(
            f"{type(model).__name__}.statistics gives {list(observed)}, and `draw_statistics` "
            f"{list(drawn)}. They must be the same, in the same order."
        )
    if (wanted := len(_vector(observed))) != (given := len(_vector(drawn))):
        raise ModelError(
            f"{type(model).__name__}.draw_statistics gives {given} numbers, but the data have "
            f"{wanted} statistics."
        )


def _drawn(model: Any, key: Array, p: Any, theta: Theta, row: Row | None = None) -> Array:
    return _vector(model.draw_statistics(key, p, theta, *row_if_wanted(model, row)))


def _vector(statistics: Any) -> Array:
    parts = statistics.values() if isinstance(statistics, Mapping) else [statistics]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, dtype=float)) for part in parts])


def _key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@kernel
def _statistics(model: Any, data: Data) -> Array:
    return jax.vmap(lambda row: _vector(model.statistics(row)))(data)


@kernel
def _words(draws: Array, rows: int, each: int) -> Array:
    return jax.random.key_data(jax.random.split(_key(draws), (rows, each)))
