"""Refuse data that cannot identify the parameters, before anything is compiled."""

from collections.abc import Iterator, Sequence

import numpy as np

from seesjax.data.terms import INTERCEPT
from seesjax.errors import DataError

# A column is redundant when the others leave less than this share of its spread unexplained.
# Spread, not size, so that a shift changes nothing; and wide enough for float32 rounding.
_UNEXPLAINED = 1e-6
_ROUNDING = 1e-12
# A scaled Gram matrix whose eigenvalues all pass this has no column near that limit.
_CLEARLY_INDEPENDENT = 100 * _UNEXPLAINED**2


def require_rows(n_rows: int, n_parameters: int) -> None:
    """Refuse fewer rows than parameters."""
    if n_rows < n_parameters:
        raise DataError(
            f"The data have fewer rows ({n_rows}) than the model has parameters ({n_parameters})."
        )


def require_variation(values: np.ndarray, name: str) -> None:
    """Refuse a column that has one value throughout."""
    if values.min() == values.max():
        raise DataError(
            f"Column {name!r} never varies: it is {float(values.min()):.15g} in every row, "
            "so the data cannot identify what moves it."
        )


def require_full_rank(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a finite design matrix with dependent columns, naming each set and its cause."""
    matrix = np.asarray(matrix, dtype=np.float64)
    require_rows(*matrix.shape)
    if matrix.shape[1] == 0 or _clearly_independent(matrix):
        return
    faults = [_explain(matrix, names, group) for group in _dependent_groups(matrix, names)]
    if faults:
        raise DataError(" ".join(faults))


def _clearly_independent(matrix: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        norms = np.sqrt(gram.diagonal())
        gram = gram / norms / norms[:, None]
    return bool(np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > _CLEARLY_INDEPENDENT)


def _dependent_groups(matrix: np.ndarray, names: Sequence[str]) -> Iterator[list[int]]:
    """For each redundant column, itself and the columns that it takes to reproduce it."""
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    spread = np.linalg.norm(scaled - scaled.mean(axis=0), axis=0)
    tolerance = _UNEXPLAINED * spread + _ROUNDING * np.linalg.norm(scaled, axis=0)
    # The triangular factor has the columns' geometry in k rows rather than n.
    compact = np.asarray(np.linalg.qr(scaled, mode="r"))
    basis = np.empty((len(compact), 0))
    kept: list[int] = []
    # Intercepts go first, so that they absorb shifts and are never the ones blamed.
    for j in sorted(range(len(names)), key=lambda j: (not _is_intercept(names[j]), spread[j] > 0)):
        rest = compact[:, j] - basis @ (basis.T @ compact[:, j])
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > tolerance[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(j)
            continue
        inverse = np.linalg.pinv(compact[:, kept])
        lost_without = np.abs(inverse @ compact[:, j]) / np.linalg.norm(inverse, axis=1)
        needed = [i for i, lost in zip(kept, lost_without, strict=True) if lost > tolerance[j]]
        yield sorted([*needed, j])


def _explain(matrix: np.ndarray, names: Sequence[str], group: list[int]) -> str:
    intercepts = [j for j in group if _is_intercept(names[j])]
    others = [j for j in group if j not in intercepts]
    values = matrix[:, others]

    def listed(columns: list[int]) -> str:
        return ", ".join(repr(names[j]) for j in columns)

    if not matrix[:, group].any():
        return f"Column {listed(group)} is all zero, so it has no effect to estimate. Drop it."
    if intercepts and len(others) == 1:
        return (
            f"Column {listed(others)} is constant, so it is collinear with the intercept "
            f"({listed(intercepts)}). Drop it."
        )
    if intercepts and others and np.isin(values, (0, 1)).all() and values.sum(axis=1).max() == 1:
        return (
            f"The dummies {listed(others)} sum to one, so they are collinear with the intercept "
            f"({listed(intercepts)}). Drop one of them."
        )
    return f"Columns {listed(group)} are collinear: each follows from the rest. Drop one of them."


def _is_intercept(name: str) -> bool:
    return name.rpartition(":")[2] == INTERCEPT
