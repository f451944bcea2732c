"""Factorisations on the host. As in compiled code, a bad matrix gives NaN and never an error."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

# Importing SciPy's LAPACK takes longer than inverting many matrices of this size.
_MOST_INVERTED = 150
_TINY = 4


class _Inverse(NamedTuple):
    inverse: Any

    def solve(self, rhs: Any, transpose: bool = False) -> Any:
        return (self.inverse.mT if transpose else self.inverse) @ rhs


class _Root(NamedTuple):
    """The inverse of a triangular root, which loses fewer digits than that of the matrix."""

    inverse: Any

    def solve(self, rhs: Any, transpose: bool = False) -> Any:
        return self.inverse.mT @ (self.inverse @ rhs)


class _Factors(NamedTuple):
    """SciPy's factors of each block."""

    blocks: list[Any]
    definite: bool

    def solve(self, rhs: Any, transpose: bool = False) -> Any:
        from scipy.linalg import lapack

        def one(block: Any, rhs: Any) -> Any:
            if self.definite:
                return lapack.dpotrs(block, rhs)[0]
            return lapack.dgetrs(*block, rhs, trans=int(transpose))[0]

        return np.reshape(list(map(one, self.blocks, _stack(rhs))), rhs.shape)


def lu(matrix: Any) -> Any:
    if matrix.shape[-1] == 1:
        return _Inverse(1 / matrix)
    if matrix.shape[-1] <= _MOST_INVERTED:
        return _Inverse(_each(np.linalg.inv, matrix))
    from scipy.linalg import lapack

    return _Factors([lapack.dgetrf(block)[:2] for block in _stack(matrix)], False)


def cholesky(matrix: Any) -> tuple[Any, Any]:
    if matrix.shape[-1] > _MOST_INVERTED:
        from scipy.linalg import lapack

        roots, failures = zip(*map(lapack.dpotrf, _stack(matrix)), strict=True)
        definite = (np.array(failures) == 0) & np.isfinite([root[-1, -1] for root in roots])
        return _Factors(list(roots), True), definite.reshape(matrix.shape[:-2])
    if matrix.shape[-1] <= _TINY or matrix[..., 0, 0].size > matrix.shape[-1]:
        inverse = _inverse_root(matrix)
    else:
        inverse = _each(lambda block: np.linalg.inv(np.linalg.cholesky(block)), matrix)
    return _Root(inverse), np.isfinite(inverse[..., -1, :]).all(axis=-1)


def eigh(matrix: Any) -> tuple[Any, Any]:
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full(matrix.shape, np.nan)
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors


def _inverse_root(matrix: Any) -> Any:
    """The inverse of Cholesky's root, a row at a time in all the blocks together."""
    blocks = np.ascontiguousarray(_stack(matrix).T)
    inverse = np.zeros_like(blocks)
    for k, row in enumerate(blocks):
        above = inverse[:k, :k]
        left = np.einsum("ijb,jb->ib", above, row[:k])
        inverse[k, k] = 1 / np.sqrt(row[k] - np.einsum("ib,ib->b", left, left))
        inverse[k, :k] = -inverse[k, k] * np.einsum("ib,ijb->jb", left, above)
    return np.ascontiguousarray(np.moveaxis(inverse, -1, 0)).reshape(matrix.shape)


def _each(function: Any, matrix: Any) -> Any:
    """NumPy refuses a whole stack for one bad block."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return function(matrix)
    if matrix.ndim == 2:
        return np.full(matrix.shape, np.nan)
    return np.array([_each(function, block) for block in matrix])


def _stack(matrix: Any) -> Any:
    return matrix.reshape(-1, *matrix.shape[-2:])
