"""Functions of a fitted model at its exact equilibrium, with their derivatives in θ."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax._jax.compiling import compiled
from seesjax.data.survey import count_rows
from seesjax.errors import ModelError
from seesjax.kinds.registry import equilibrium, kind_of
from seesjax.model.base import Data, Model, Row
from seesjax.model.criteria import unweighted
from seesjax.model.markets import MEMBERS, slots
from seesjax.model.parameters import Theta
from seesjax.model.simulated import mean_statistics, predicts_statistics
from seesjax.results.context import FitContext
from seesjax.results.record import Record

PLACE = "_place"
"""Stands in for the covariates of a model that has none, so that its rows can be counted."""


class Linearised(NamedTuple):
    """A function's `values`, and `slopes` that add a last axis for θ.

    `found` says whether the equilibrium was found: in each row, if each has its own.
    """

    values: Any
    slopes: Any
    found: np.ndarray


class Rows(NamedTuple):
    """`values` is (rows, quantities), and NaN where not `found`. `jacobian` adds an axis for θ."""

    names: list[str]
    values: np.ndarray
    jacobian: np.ndarray
    found: np.ndarray

    def average(self, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The means of `values` and `jacobian`. A row of weight 0 may hold NaN."""
        kept = slice(None) if weights is None else weights > 0
        weights = None if weights is None else weights[kept]
        return np.average(self.values[kept], 0, weights), np.average(
            self.jacobian[kept], 0, weights
        )


def linearise(
    fit: FitContext,
    function: Callable[..., Any],
    theta: np.ndarray,
    data: Data,
    guess: np.ndarray | None,
    *args: Any,
) -> Linearised:
    """`function(model, theta, p, data, *args)`, with the model calibrated as in the fit.

    The search for the equilibrium starts at `guess`, and where that fails, at the model's own.
    """

    def starting_at(guess: np.ndarray | None) -> Linearised:
        sample = (fit.model, fit.data, fit.sampling.weights)
        return jax.tree.map(np.array, _linearise(*sample, function, theta, data, guess, args))

    first = starting_at(guess)
    if guess is None or first.found.all():
        return first
    if first.found.shape != guess.shape[: first.found.ndim]:
        return first
    return starting_at(np.where(first.found.T, guess.T, np.nan).T)


def evaluate(
    fit: FitContext, method: str, theta: np.ndarray, data: Data, n: int, guess: np.ndarray | None
) -> Rows:
    """The model's `method`, "predict" or "loglik", in each of the `n` rows of `data`.

    A unit's log-likelihood stands in its first row.
    """
    data = data or {PLACE: np.arange(n)}
    (named, covered), (slopes, _), found = linearise(
        fit, _by_row, theta, data, guess, method, count_rows(data, n)
    )
    values, jacobian = (np.stack(list(part.values()), axis=1) for part in (named, slopes))
    found = found & (covered > 0)
    if MEMBERS in data:
        places = slots(data)
        values, jacobian, found = (
            values[places],
            jacobian[places],
            found[places // data[MEMBERS].shape[1]],
        )
    values[~found] = jacobian[~found] = np.nan
    return Rows(list(named), values, jacobian, found)


def fitted_branch(
    record: Record, model: Model, fitted: pd.Index, wanted: pd.Index
) -> np.ndarray | None:
    """The fitted p, as a start that stays with the equilibrium that the data chose.

    Markets are matched by their row labels, or failing that by position.
    """
    p = np.asarray(record.solution.fitted.p)
    if not kind_of(model).by_row or len(p) != len(fitted) or model.market_column is not None:
        return p
    if fitted.is_unique and (positions := fitted.get_indexer(wanted)).min() >= 0:
        return p[positions]
    return p if len(wanted) == len(p) else None


@compiled
def _linearise(
    model: Model,
    sample: Data,
    weights: Array,
    function: Callable[..., Any],
    theta: Array,
    data: Data,
    guess: Array | None,
    args: tuple[Any, ...],
) -> Linearised:
    model = model.calibrate(sample, weights)

    def at(vector: Array) -> Any:
        named = Theta(vector, model.names)
        start = None if guess is None else kind_of(model).usable_guess(guess, named, data)
        p, found = equilibrium(model, vector, data, start)
        return function(model, named, p, data, *args), found

    # One parameter at a time, so that the memory of a large model does not grow with their number.
    values, along, found = jax.linearize(at, theta, has_aux=True)
    slopes = lax.map(along, jnp.eye(len(theta)))
    return Linearised(values, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), slopes), found)


def _by_row(model: Model, theta: Theta, p: Any, data: Data, method: str, n: int) -> Any:
    kind = kind_of(model)

    def one(own: Any, row: Row, number: Array) -> Any:
        if method == "predict" and predicts_statistics(model):
            return _scalars(
                model, mean_statistics(model, own if kind.by_row else p, theta, row, number, n)
            )
        values = getattr(model, method)(own if kind.by_row else p, theta, row)
        if MEMBERS in row and method == "predict":
            return _by_slot(
                model,
                values
                if model.defines(method) or jnp.shape(own) != row[MEMBERS].shape
                else {"p": own},
                row,
            )
        return _scalars(model, values) if method == "predict" else values

    values = jax.vmap(one, axis_size=n)(p if kind.by_row else None, data, jnp.arange(n))
    if method == "loglik":
        values = {method: unweighted(data).terms(model, data, theta.vector, values)}
    elif MEMBERS in data:
        values = jax.tree.map(jnp.ravel, values)
    return values, kind.covers(data, n).astype(float)


def _by_slot(model: Model, values: Any, row: Row) -> "OrderedDict[str, Array]":
    """A group's predictions, each of which is one number or has one for each of its rows."""
    shape = row[MEMBERS].shape
    named = _scalars(model, values, shape)
    return OrderedDict((name, jnp.zeros(shape) + x) for name, x in named.items())


def _scalars(model: Model, values: Any, rows: tuple[int, ...] = ()) -> "OrderedDict[str, Array]":
    """An array stands for its elements, `name[0]` and so on. A group's first axis is its `rows`."""
    shapes = map(jnp.shape, values.values()) if isinstance(values, dict) else []
    if not (shapes and values) or any(x and x[: len(rows)] != rows for x in shapes):
        wanted = "numbers, or of arrays over the group's rows" if rows else "numbers or arrays"
        raise ModelError(
            f"{type(model).__name__}.predict must return a dict of {wanted}, "
            f"but returned the shapes {jax.tree.map(jnp.shape, values)}."
        )
    # JAX would sort the keys of a plain dict.
    return OrderedDict(
        (f"{name}{list(index) or ''}", jnp.asarray(value, dtype=float)[(..., *index)])
        for name, value in values.items()
        for index in np.ndindex(jnp.shape(value)[len(rows) :])
    )
