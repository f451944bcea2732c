"""Fill the data up with rows of weight 0, so that samples of similar size share a program."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.compiling import from_shapes
from seesjax._jax.staging import depends_on
from seesjax.estimators.base import Estimator
from seesjax.kinds.registry import kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT
from seesjax.model.markets import MEMBERS
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling

# A new size adds at most one row in this many,
_STEPS = 32
# and one that is already compiled may add a quarter.
_REUSE = 1.25

_sizes: dict[type, set[int]] = collections.defaultdict(set)


def padded(
    model: Model, data: Data, estimator: Estimator, sampling: Sampling
) -> tuple[Data, Sampling, Callable[[Solution], Solution]]:
    """The data with copies of their last row, its weights, and what trims a solution back."""
    rows = len(jax.tree.leaves(data)[0])
    kind = kind_of(model.sieve_form())
    holds_rows = any(rows in np.shape(leaf) for leaf in jax.tree.leaves(model))
    # A first stage may choose its bandwidth from the number of rows.
    if not estimator.efficient or holds_rows or MEMBERS in data:
        return data, sampling, lambda solution: solution
    size = _size(rows, _sizes[type(model)])
    places = np.minimum(np.arange(size), rows - 1)
    longer = jax.tree.map(lambda column: np.asarray(column)[places], data)
    if UNIT in data:
        longer[UNIT][rows:] = np.arange(rows, size)
    if model.defines("calibrate") and not _calibrates_by_weight(model, longer):
        return data, sampling, lambda solution: solution

    def trim(solution: Solution) -> Solution:
        by_row = solution.fitted, solution.multipliers
        fitted, multipliers = jax.tree.map(lambda x: x[:rows] if kind.by_row else x, by_row)
        return dataclasses.replace(solution, fitted=fitted, multipliers=multipliers)

    def with_zeros(x: Any) -> np.ndarray:
        return np.concatenate([x, np.zeros(len(x) // rows * (size - rows), x.dtype)])

    return longer, jax.tree.map(with_zeros, sampling), trim


def _size(rows: int, used: set[int]) -> int:
    step = 1 << max(rows.bit_length() - _STEPS.bit_length(), 0)
    size = min((n for n in used if rows <= n <= _REUSE * rows), default=-(-rows // step) * step)
    used.add(size)
    return size


@from_shapes
def _calibrates_by_weight(model: Model, data: Data) -> bool:
    weights = jnp.ones(len(jax.tree.leaves(data)[0]))

    def arrays(weights: Array) -> list[Array]:
        return [x for x in jax.tree.leaves(model.calibrate(data, weights)) if isinstance(x, Array)]

    return depends_on(arrays, weights)
