"""Every matrix factorisation.

Batched LAPACK calls can deadlock XLA's CPU thread pool, so none is ever issued: tiny matrices
are inverted in plain array code, and larger ones go to LAPACK one at a time. A GPU keeps its
batching, and the host uses NumPy. Matrices may carry leading axes, which hold independent blocks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from seesjax._jax.kernels import kernel
from seesjax._jax.platforms import tuned_for_cpu
from seesjax.numerics import lapack
from seesjax.numerics.arrays import on_host, while_loop, xp

_TINY, _WRITTEN_OUT = 10, 3
# Rounding in a matrix of unit diagonal.
_EIGENVALUE_FLOOR = 1e-14
_HELD_EIGENVALUE = 7.389
# The variance, after whitening at that floor, of a combination that is 1e-12 of its terms.
_MERE_ROUNDING = 1e-10
SINGULAR = 1e-12
"""A lower eigenvalue, at unit diagonal, leaves an inverse few digits."""


class Solver(Protocol):
    """Whatever solves with a matrix, for right-hand sides on the last axis."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array: ...


class Inverse(NamedTuple):
    """A tiny matrix, held as its inverse."""

    inverse: Array

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return product(self.inverse.mT if transpose else self.inverse, rhs)


class Cholesky(NamedTuple):
    """A positive definite matrix, held as its lower triangular root."""

    root: Array

    @kernel
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return _over_blocks(_cholesky_solve, self.root, rhs)


class LU(NamedTuple):
    """A square matrix, held as its pivoted triangular factors."""

    factors: Array
    permutation: Array

    @kernel
    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        solver = _lu_solve_transposed if transpose else _lu_solve
        return _over_blocks(solver, self.factors, self.permutation, rhs)


def lu(matrix: Array) -> Solver:
    """Factorise a square matrix. A singular one gives solutions that are not finite."""
    if on_host():
        return lapack.lu(matrix)
    if matrix.shape[-1] <= _tiny():
        return Inverse(_over_blocks(_pivoted_inverse, matrix))
    return LU(*_over_blocks(_lu, matrix))


def cholesky(matrix: Array) -> tuple[Solver, Array]:
    """Factorise a symmetric matrix, and say which blocks are positive definite."""
    if on_host():
        return lapack.cholesky(matrix)
    if matrix.shape[-1] <= _tiny():
        inverse, definite = _over_blocks(_swept_inverse, matrix)
        return Inverse(inverse), definite
    root = _over_blocks(_cholesky, matrix)
    return Cholesky(root), root[..., -1, -1] > 0


def damped_cholesky(matrix: Array) -> tuple[Solver, Array]:
    """Factorise, inflating the diagonal of each block until it is positive definite.

    Also says whether any block needed it.
    """
    diagonal = xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1))
    diagonal = diagonal + 1e-8 * diagonal.max(-1, keepdims=True) + 1e-100
    identity = xp.eye(matrix.shape[-1], dtype=bool)

    def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        _, damping, _ = state
        inflation = (damping[..., None] * diagonal)[..., None]
        factor, definite = cholesky(xp.where(identity, matrix + inflation, matrix))
        damping = xp.where(definite, damping, xp.maximum(10 * damping, 3e-5))
        return factor, damping, ~xp.all(definite | (damping > 1e6))

    blank = Inverse if matrix.shape[-1] <= _tiny() else Cholesky
    start = blank(xp.zeros_like(matrix)), xp.zeros(matrix.shape[:-2]), xp.array(True)
    factor, damping, _ = while_loop(lambda state: state[2], attempt, start)
    return factor, xp.any(damping > 0)


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve `matrix @ x = rhs`, differentiably and safely under `vmap`."""
    factor = lu(lax.stop_gradient(matrix))
    columns = rhs[..., None] if rhs.ndim < matrix.ndim else rhs
    return solve_with(factor, lambda x: matrix @ x, columns).reshape(rhs.shape)


def solve_with(factor: Solver, apply: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve `apply(x) = rhs` with a factor in hand. Derivatives reuse the factor."""
    if on_host():
        return factor.solve(rhs)
    return lax.custom_linear_solve(
        apply,
        rhs,
        solve=lambda _, b: factor.solve(b),
        transpose_solve=lambda _, b: factor.solve(b, transpose=True),
    )


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors in columns, of one symmetric matrix."""
    if matrix.shape[-1] == 1:
        return matrix[0], xp.ones((1, 1))
    return lapack.eigh(matrix) if on_host() else _eigh(matrix)


def inverse_root(matrix: Array, free: Array) -> tuple[Array, Array]:
    """R such that R R' inverts the `free` part of a symmetric matrix, were it positive definite.

    Eigenvalues count by their size alone, which turns a Newton step away from saddle points.
    They are taken at unit diagonal, so units do not matter. Also returns the lowest one.
    R has a column of zeros for each parameter that is not free.
    """
    scale = _unit_scale(matrix, free)
    # An unlikely eigenvalue keeps the held part's eigenvectors apart from the free part's.
    apart = _HELD_EIGENVALUE * xp.eye(len(free))
    values, vectors = eigh(xp.where(xp.outer(free, free), matrix * xp.outer(scale, scale), apart))
    stretch = 1 / xp.sqrt(xp.maximum(xp.abs(values), _EIGENVALUE_FLOOR))
    stretch = xp.where(xp.sum(vectors**2 * free[:, None], axis=0) > 1e-8, stretch, 0.0)
    return vectors * xp.outer(scale, stretch), values[0]


def whitening(matrix: Array) -> tuple[Array, Array]:
    """R such that R'R inverts a covariance matrix, and whether it could be inverted."""
    half, lowest = inverse_root(matrix, xp.ones(len(matrix), dtype=bool))
    return half.T, lowest > SINGULAR


def whitening_twice(covariance: Callable[[Array], Array], size: int) -> Array:
    """R such that R'R inverts a covariance that is singular to rounding, as that of 1, x and x² is.

    `covariance(R)` is that of R times the variables, which keeps the digits that their own loses.
    R has a row of zeros for each combination that is nothing but rounding.
    """
    first = whitening(covariance(xp.eye(size)))[0]
    second = covariance(first)
    return inverse_root(second, xp.diagonal(second) > _MERE_ROUNDING)[0].T @ first


def inverse(matrix: Array, free: Array) -> Array:
    """The inverse of the `free` part of a matrix, with zeros elsewhere."""
    scale, identity = _unit_scale(matrix, free), xp.eye(len(free))
    scale = xp.outer(scale, scale)
    return scale * lu(xp.where(xp.outer(free, free), scale * matrix, identity)).solve(identity)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, in a form that XLA fuses when the matrices are tiny."""
    if left.shape[-1] > _TINY or on_host():
        return left @ right
    if left.shape[-1] > _WRITTEN_OUT:
        return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)
    # A sum written out fuses; a reduction would be a kernel of its own.
    terms = (left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, terms)


def _tiny() -> int:
    """The largest matrix that array code inverts. An accelerator's own routines beat a loop."""
    return _TINY if tuned_for_cpu() else 2


def _unit_scale(matrix: Array, free: Array) -> Array:
    size = xp.abs(xp.diagonal(matrix))
    return xp.where(free, 1 / xp.sqrt(xp.where(size > 0, size, 1.0)), 0.0)


def _over_blocks(function: Callable[..., Any], matrix: Array, *rest: Array) -> Any:
    if matrix.ndim == 2:
        return function(matrix, *rest)
    inner = functools.partial(_over_blocks, function)
    if len(matrix) == 1:
        return jax.tree.map(lambda x: x[None], inner(matrix[0], *(x[0] for x in rest)))
    return jax.vmap(inner)(matrix, *rest)


def _swept_inverse(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, definite = state
        here = jnp.arange(size) == k
        pivot = swept[k, k]
        column = jnp.where(here, -1.0, swept[k])
        rest = jnp.where(here[:, None] | here[None, :], 0.0, swept)
        return rest - jnp.outer(column, column) / pivot, definite & (pivot > 0)

    if size <= 2:
        inverse = _pivoted_inverse(matrix)
        return inverse, (matrix[0, 0] > 0) & (inverse[-1, -1] > 0) & (inverse[0, 0] > 0)
    swept, definite = lax.fori_loop(0, size, sweep, (matrix, jnp.array(True)))
    return -swept, definite


def _pivoted_inverse(matrix: Array) -> Array:
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    if size == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        return jnp.where(jnp.eye(2, dtype=bool), matrix[::-1, ::-1], -matrix) / determinant

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, unused = state
        column = rows[:, k]
        here = jnp.arange(size) == jnp.argmax(jnp.where(unused, jnp.abs(column), -1.0))
        pivot_row = jnp.sum(jnp.where(here[:, None], rows, 0.0), axis=0)
        pivot_row = pivot_row[None, :] / pivot_row[k]
        rows = jnp.where(here[:, None], pivot_row, rows - column[:, None] * pivot_row)
        return rows, unused & ~here

    start = jnp.hstack([matrix, jnp.eye(size)]), jnp.ones(size, dtype=bool)
    rows, _ = lax.fori_loop(0, size, eliminate, start)
    # The left half is now the permutation that the pivots made.
    return product(jnp.round(rows[:, :size]).T, rows[:, size:])


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, loop on CPU. A batch of right-hand sides alone becomes more columns."""
    guarded = custom_vmap(function)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Any, Any]:
        if len(args) > 1 and not any(batched[:-1]):
            rows, columns = args[-1].shape[1:]
            wide = guarded(*args[:-1], jnp.moveaxis(args[-1], 0, 1).reshape(rows, -1))
            return jnp.moveaxis(wide.reshape(rows, size, columns), 1, 0), True
        lanes = [
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, is_batched in zip(args, batched, strict=True)
        ]
        out = lax.platform_dependent(
            *lanes,
            cpu=lambda *xs: lax.map(lambda lane: guarded(*lane), xs),
            default=jax.vmap(function),
        )
        return out, jax.tree.map(lambda _: True, out)

    return guarded


@_one_at_a_time
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_one_at_a_time
def _lu(matrix: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


@_one_at_a_time
def _eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


_triangular = functools.partial(lax.linalg.triangular_solve, left_side=True)


@_one_at_a_time
def _cholesky_solve(root: Array, rhs: Array) -> Array:
    return _triangular(root, _triangular(root, rhs, lower=True), lower=True, transpose_a=True)


@_one_at_a_time
def _lu_solve(factors: Array, permutation: Array, rhs: Array) -> Array:
    half = _triangular(factors, rhs[permutation], lower=True, unit_diagonal=True)
    return _triangular(factors, half, lower=False)


@_one_at_a_time
def _lu_solve_transposed(factors: Array, permutation: Array, rhs: Array) -> Array:
    half = _triangular(factors, rhs, lower=False, transpose_a=True)
    whole = _triangular(factors, half, lower=True, unit_diagonal=True, transpose_a=True)
    return whole[jnp.argsort(permutation)]
