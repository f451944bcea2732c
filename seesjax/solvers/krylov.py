"""Linear solves that need only products with the matrix.

`jax.scipy.sparse.linalg.gmres` works through its whole window at every step, so it must restart
early, and then stalls on a patient agent's problem. Here a step costs only the directions in use.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.solvers.staging import stage

Linear = Callable[[Array], Array]

_RESTARTS = 10
# The residual is a safe next direction only while it falls; otherwise the last image is.
_PROGRESS = 0.9


class Search(NamedTuple):
    """How many directions to keep, and by how much the residual must fall."""

    window: int
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Krylov:
    """A Jacobian held as its product with an array of `shape`. It stands in for a factor."""

    product: Linear
    shape: tuple[int, ...]
    search: Search

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for each column on the last axis. One that does not converge gives NaN."""

        def flat(x: Array) -> Array:
            if transpose:
                x = x.reshape(self.shape)
                return jax.linear_transpose(self.product, x)(x)[0].ravel()
            return self.product(x.reshape(self.shape)).ravel()

        columns = rhs.reshape(-1, rhs.shape[-1]).T
        product, _ = stage(flat, columns[0])
        memory = jnp.zeros((min(self.search.window, columns.shape[1]), 2, columns.shape[1]))

        def solve(memory: Array, column: Array) -> tuple[Array, Array]:
            return _minimise_residual(product, column, memory, self.search.tolerance)

        return lax.scan(solve, memory, columns)[1].T.reshape(rhs.shape)


def solve_linear(product: Linear, rhs: Array, search: Search) -> Array:
    """Solve `product(x) = rhs`, differentiably."""

    def solve(product: Linear, rhs: Array) -> Array:
        # Linearising sets apart whatever the product would otherwise recompute at every step.
        linear = jax.linearize(product, rhs)[1]
        return Krylov(linear, rhs.shape, search).solve(rhs[..., None])[..., 0]

    return lax.custom_linear_solve(product, rhs, solve, solve)


class _State(NamedTuple):
    """`memory` holds pairs of a direction and its image. The images are orthonormal."""

    x: Array
    residual: Array
    direction: Array
    memory: Array
    used: Array


def _minimise_residual(
    product: Linear, rhs: Array, memory: Array, tolerance: float
) -> tuple[Array, Array]:
    """Generalised conjugate residuals, whose iterates are those of GMRES."""
    target = tolerance * jnp.linalg.norm(rhs)

    def extend(state: _State) -> _State:
        def orthogonalise(k: Array, pair: Array) -> Array:
            return pair - (state.memory[k, 1] @ pair[1]) * state.memory[k]

        pair = jnp.stack([state.direction, product(state.direction)])
        pair = lax.fori_loop(0, state.used, orthogonalise, pair)
        pair = pair / jnp.linalg.norm(pair[1])
        length = pair[1] @ state.residual
        residual = state.residual - length * pair[1]
        fell = jnp.linalg.norm(residual) < _PROGRESS * jnp.linalg.norm(state.residual)
        memory = lax.dynamic_update_index_in_dim(state.memory, pair, state.used, 0)
        direction = jnp.where(fell, residual, pair[1])
        return _State(state.x + length * pair[0], residual, direction, memory, state.used + 1)

    def has_room(state: _State) -> Array:
        return (jnp.linalg.norm(state.residual) > target / 2) & (state.used < len(memory))

    def restart(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state = lax.while_loop(has_room, extend, carry[0])
        # Rounding can part the running residual from the true one.
        residual = rhs - product(state.x)
        return _State(state.x, residual, residual, state.memory, jnp.int64(0)), carry[1] + 1

    def unfinished(carry: tuple[_State, Array]) -> Array:
        return (jnp.linalg.norm(carry[0].residual) > target) & (carry[1] < _RESTARTS)

    first = _State(jnp.zeros_like(rhs), rhs, rhs, memory, jnp.int64(0))
    last, _ = lax.while_loop(unfinished, restart, (first, jnp.int64(0)))
    return last.memory, jnp.where(jnp.linalg.norm(last.residual) <= target, last.x, jnp.nan)
