"""A moment model's instruments, and the fixed effects that they are made orthogonal to.

Instruments with no group means give the same moments as a dummy for each group would, so the
search never meets the fixed effects. Only the moments' variance needs the residuals demeaned.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.data.checks import require_full_rank
from seesjax.errors import DataError, ModelError
from seesjax.model.base import Data, Model
from seesjax.model.markets import MEMBERS, flat
from seesjax.numerics.arrays import xp
from seesjax.numerics.conjugate import ConjugateGradients

CONSTANT = "1"

# Two sets of effects are collinear, and this keeps rounding from growing in that direction.
_RIDGE = 1e-13
_LEFT_OVER = 1e-7


def instruments_of(model: Model, data: Data, weights: Array) -> Array | None:
    """A column for each instrument, net of the fixed effects; None if the model has none."""
    blocks = instrument_blocks(model, data)
    if not blocks:
        return None
    return absorb(model, data, weights, xp.hstack(blocks), equations_of(model, data))


def equations_of(model: Model, data: Data) -> np.ndarray | None:
    """The residual that each instrument multiplies, or None if it multiplies them all."""
    if (equations := model.instrument_equations) is None:
        return None
    widths = [block.shape[1] for block in instrument_blocks(model, data)]
    return np.repeat([equations[name] for name in model.instrument_columns], widths)


def instrument_blocks(model: Model, data: Data) -> list[Any]:
    """A matrix for each of the model's `instrument_columns`."""
    if model.absorbed_columns and not model.instrument_columns:
        raise ModelError(f"{type(model).__name__}.absorbed_columns needs `instrument_columns`.")
    rows = data[MEMBERS].size if MEMBERS in data else len(jax.tree.leaves(data)[0])
    return [
        np.ones((rows, 1)) if name == CONSTANT else _read(model, data, name)
        for name in model.instrument_columns
    ]


def absorbed_labels(model: Model, data: Data) -> list[Any]:
    """Each row's group, for each set of fixed effects."""
    return [labels for name in model.absorbed_columns for labels in _read(model, data, name).T]


def absorb(
    model: Model, data: Data, weights: Array, columns: Array, equations: Any = None
) -> Array:
    """The residuals of a weighted regression of `columns` on the model's fixed effects.

    Where equations have their own instruments, these columns are in `equations`, or one in each.
    """
    if not (labels := absorbed_labels(model, data)):
        return columns
    within = _demeaned(labels, weights, columns)
    if model.instrument_equations is None:
        return within
    equations = np.arange(columns.shape[1]) if equations is None else equations
    return xp.where(equations == 0, within, columns)


@kernel
def _demeaned(labels: list[Array], weights: Array, columns: Array) -> Array:
    rows = len(weights)
    ways = [jnp.unique(each, return_inverse=True, size=rows)[1].ravel() for each in labels]

    def totals(values: Array) -> Array:
        weighted = (weights * values.T).T
        return jnp.stack([jax.ops.segment_sum(weighted, codes, rows) for codes in ways])

    def fitted(effects: Array) -> Array:
        return jnp.stack([each[codes] for each, codes in zip(effects, ways, strict=True)]).sum(0)

    sizes = totals(jnp.ones(rows))
    means = _Means(jnp.where(sizes > 0, sizes, 1.0))
    if len(ways) == 1:
        return columns - fitted(means.solve(totals(columns)))

    def normal(effects: Array) -> Array:
        return totals(fitted(effects)) + _RIDGE * sizes[..., None] * effects

    rest = columns - fitted(ConjugateGradients(normal, means, 1e-11, 10_000).solve(totals(columns)))
    left = jnp.abs(means.solve(totals(rest))).max(axis=(0, 1))
    return jnp.where((left <= _LEFT_OVER * jnp.abs(columns).max(axis=0))[None], rest, jnp.nan)


def require_independent(
    model: Model,
    data: Data,
    matrix: np.ndarray,
    names: Sequence[str],
    what: str,
    used: np.ndarray,
    absorbs: bool = True,
) -> None:
    """On the host, refuse columns that follow from each other or from the fixed effects."""
    matrix, ways = matrix[used], [labels[used] for labels in absorbed_labels(model, data)]
    try:
        require_full_rank(matrix, names)
        if ways and absorbs:
            within = _within(matrix, ways)
            lost = np.linalg.norm(within, axis=0) <= _LEFT_OVER * np.linalg.norm(matrix, axis=0)
            if lost.any():
                listed = ", ".join(repr(names[j]) for j in np.flatnonzero(lost).tolist())
                raise DataError(f"The absorbed fixed effects leave no variation in {listed}.")
            require_full_rank(within, names)
    except DataError as error:
        raise DataError(f"The {what} cannot identify the model. {error}") from None


def _within(matrix: np.ndarray, ways: list[np.ndarray]) -> np.ndarray:
    """`absorb` without weights, and without compiling."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    ones, rows = np.ones(len(matrix)), np.arange(len(matrix))
    codes = [np.unique(labels, return_inverse=True)[1] for labels in ways]
    dummies = sparse.hstack([sparse.csr_array((ones, (rows, each))) for each in codes])
    normal = dummies.T @ dummies
    factor = splu(sparse.csc_array(normal + sparse.diags(1e-10 * normal.diagonal())))
    for _ in range(2):
        matrix = matrix - dummies @ factor.solve(dummies.T @ matrix)
    return matrix


class _Means(NamedTuple):
    sizes: Array

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return rhs / self.sizes[..., None]


def _read(model: Model, data: Data, name: str) -> Any:
    if name not in data:
        raise ModelError(
            f"{type(model).__name__} has {name!r} as an instrument or a fixed effect, so it must "
            "be among its `covariates` too."
        )
    return flat(data[name], data)
