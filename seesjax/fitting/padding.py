"""Give the engine arrays of few shapes, so that samples of similar size share their programs.

Rows of weight 0 fill the data up. Markets of very unequal size are also cut into batches.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.compiling import from_shapes
from seesjax._jax.staging import depends_on
from seesjax.estimators.base import Estimator
from seesjax.kinds.registry import kind_of
from seesjax.kinds.separable.fillers import narrowed, shape_of_p
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT
from seesjax.model.markets import BATCHES, MEMBERS
from seesjax.model.simulated import is_simulated
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling

# A new size adds about one row in this many,
_STEPS = 32
# and one that is already compiled may add a quarter.
_REUSE = 1.25
# A market's Jacobian has the square of its width in numbers. Batches must save this many of them,
# and most of all that there are.
_WORTH_A_BATCH = 5e5
# The Jacobian takes a product for each slot, and iterating takes a few for each parameter.
_PRODUCTS, _NARROW = 4, 16

_sizes: dict[Any, set[int]] = collections.defaultdict(set)


class Padded(NamedTuple):
    """The data for the engine, and where each of their rows or slots is in the given data.

    `real` is False in those that were added. `restore` undoes it all in an array over p.
    """

    data: Data
    places: Any = slice(None)
    real: Any = True
    restore: Callable[[Any], Any] = lambda values: values

    def sampling(self, given: Sampling) -> Sampling:
        return jax.tree.map(lambda x: np.asarray(x)[self.places] * self.real, given)

    def trim(self, solution: Solution) -> Solution:
        fitted, multipliers = jax.tree.map(self.restore, (solution.fitted, solution.multipliers))
        return dataclasses.replace(solution, fitted=fitted, multipliers=multipliers)


def padded(model: Model, data: Data, estimator: Estimator, whole: bool = False) -> Padded:
    """The data with copies of their last row, or else in batches, unless wanted `whole`."""
    rows = len(jax.tree.leaves(data)[0])
    holds_rows = any(rows in np.shape(leaf) for leaf in jax.tree.leaves(model))
    # A first stage may choose its bandwidth from the number of rows.
    if holds_rows or not estimator.efficient or is_simulated(model):
        return Padded(data)
    if (
        MEMBERS in data
        and estimator._is_exact
        and not whole
        and (batched := _in_batches(model, data))
    ):
        return batched
    picks, real = _filled(np.arange(rows), type(model), MEMBERS in data)
    longer = jax.tree.map(lambda column: np.asarray(column)[picks], data)
    if UNIT in data:
        longer[UNIT][rows:] = np.arange(rows, len(picks))
    if model.defines("calibrate") and not _calibrates_by_weight(model, longer):
        return Padded(data)
    if MEMBERS in data:
        picks, real = _slots(picks, real, *data[MEMBERS].shape[1:] * 2)
    by_row = kind_of(model.sieve_form()).by_row
    return Padded(longer, picks, real, lambda values: values[:rows] if by_row else values)


def _in_batches(model: Model, data: Data) -> Padded | None:
    sizes, widest = np.sum(data[MEMBERS] >= 0, axis=1), data[MEMBERS].shape[1]
    widths = _widths(np.sort(sizes))
    reads_whole = model.defines("calibrate") or model.defines("review") or UNIT in data
    narrow = widest < max(_PRODUCTS * (len(model.names) + 1), _NARROW)
    if reads_whole or model.pools_markets or (len(widths) == 1 and narrow):
        return None
    batches, slots, layout = [], [], []
    for below, width in zip([0, *widths], widths, strict=False):
        (markets,) = np.nonzero((below < sizes) & (sizes <= width))
        picks, real = _filled(markets, (type(model), width), len(markets) >= _STEPS)
        batches.append(narrowed(model, data, picks, width))
        slots.append(_slots(picks, real, width, widest))
        layout.append((markets, len(picks), shape_of_p(model, batches[-1])))
    if any(shape is None for _, _, shape in layout):
        return None
    # To all but the equilibrium, each slot now looks like a market of one row.
    flat = {
        name: np.concatenate(
            [x[name].reshape(x[MEMBERS].size, 1, *x[name].shape[2:]) for x in batches]
        )
        for name in data
        if name not in (model._market_arrays or ())
    }
    places, real = map(np.concatenate, zip(*slots, strict=True))
    return Padded(flat | {BATCHES: batches}, places, real, functools.partial(_by_market, layout))


def _widths(sizes: np.ndarray) -> list[int]:
    """The widths of a few batches, for these ascending sizes."""
    cuts = 2 ** np.arange(1, math.ceil(math.log2(sizes[-1])))
    counts = np.searchsorted(sizes, cuts, side="right")
    savings = counts * (sizes[-1] ** 2.0 - cuts**2.0)
    if not savings.size or savings.max() < max(
        _WORTH_A_BATCH, 0.75 * len(sizes) * sizes[-1] ** 2.0
    ):
        return [int(sizes[-1])]
    count = counts[savings.argmax()]
    return _widths(sizes[:count]) + _widths(sizes[count:])


def _by_market(layout: list[Any], values: np.ndarray) -> np.ndarray:
    whole = np.zeros((sum(len(markets) for markets, _, _ in layout), *layout[-1][2]))
    for markets, count, shape in layout:
        part, values = np.split(values, [count * math.prod(shape)])
        own = np.moveaxis(part.reshape(*shape, count), -1, 0)[: len(markets)]
        whole[(markets, *map(slice, shape))] = own
    return whole


def _filled(rows: np.ndarray, owner: Any, with_room: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows and copies of the last, up to a size in use, and which are real."""
    count, used = len(rows), _sizes[owner]
    step = 1 << max(count.bit_length() - _STEPS.bit_length(), 0)
    new = -(-(count + with_room * (count // _STEPS + 2)) // step) * step
    size = min((n for n in used if count <= n <= max(_REUSE * count, new)), default=new)
    used.add(size)
    return rows[np.minimum(np.arange(size), count - 1)], np.arange(size) < count


def _slots(markets: np.ndarray, real: np.ndarray, width: int, widest: int) -> tuple[Any, Any]:
    return (widest * markets[:, None] + np.arange(width)).ravel(), np.repeat(real, width)


@from_shapes
def _calibrates_by_weight(model: Model, data: Data) -> bool:
    weights = jnp.ones(data[MEMBERS].size if MEMBERS in data else len(jax.tree.leaves(data)[0]))

    def arrays(weights: Array) -> list[Array]:
        return [x for x in jax.tree.leaves(model.calibrate(data, weights)) if isinstance(x, Array)]

    return depends_on(arrays, weights)
