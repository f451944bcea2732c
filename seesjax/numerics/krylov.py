"""Linear solves that need only products with the matrix.

`jax.scipy.sparse.linalg.gmres` works through its whole window at every step, so it must restart
early, and then stalls on a patient agent's problem. Here a step costs only the directions in use.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.platforms import tuned_for_cpu
from seesjax._jax.staging import stage

Linear = Callable[[Array], Array]

_RESTARTS = 10
# A slowly mixing chain needs about as many directions as it takes periods to mix. For a large
# system they are fewer, so that they hold no more than this many numbers.
_NARROWEST_WINDOW, _WIDEST_WINDOW, _MOST_IN_WINDOW = 40, 600, 2**24
# After more steps than this, rounding may have parted the running residual from the true one.
_TRUSTED_STEPS = 50
# The residual is a safe next direction only while it falls; otherwise the last image is.
_PROGRESS = 0.9


class Search(NamedTuple):
    """How many directions to keep, by how much the residual must fall, and the most products.

    `stride` is how much it need fall from a guess, which leaves the rest to later solves.
    """

    window: int
    tolerance: Any
    stride: Any = 0.0
    budget: Any = math.inf


def search_for(size: int) -> Search:
    """The usual settings for this many unknowns."""
    window = min(_WIDEST_WINDOW, max(_MOST_IN_WINDOW // size, _NARROWEST_WINDOW))
    return Search(window, tolerance=1e-7, stride=1e-2)


class Solved(NamedTuple):
    """The solutions, their largest residual in units of the tolerance, and the products taken."""

    x: Array
    converged: Array
    excess: Array
    products: Array


def gmres(product: Linear, rhs: Array, guess: Array, search: Search) -> Solved:
    """Solve for each column on the last axis. One that is zero costs nothing."""
    shape, size = rhs.shape[:-1], math.prod(rhs.shape[:-1])
    flat, _ = stage(lambda x: product(x.reshape(shape)).ravel(), jnp.zeros(size))

    def solve(memory: Array, column: tuple[Array, Array]) -> tuple[Array, Solved]:
        return _minimise_residual(flat, *column, memory, search)

    memory = jnp.zeros((min(search.window, size), 2, size))
    columns = rhs.reshape(size, -1).T, guess.reshape(size, -1).T
    if tuned_for_cpu():
        each = lax.scan(solve, memory, columns)[1]
    else:
        each = jax.vmap(solve, (None, 0))(memory, columns)[1]
    x = each.x.T.reshape(rhs.shape)
    return Solved(x, each.converged.all(), each.excess.max(), each.products.max())


def solve_linear(product: Linear, rhs: Array, search: Search) -> Array:
    """Solve `product(x) = rhs`, differentiably. A solve that does not converge gives NaN."""

    def solve(product: Linear, rhs: Array) -> Array:
        # Linearising sets apart whatever the product would otherwise recompute at every step.
        column, whole = rhs[..., None], search._replace(stride=0.0)
        found = gmres(jax.linearize(product, rhs)[1], column, jnp.zeros_like(column), whole)
        return jnp.where(found.converged, found.x[..., 0], jnp.nan)

    return lax.custom_linear_solve(product, rhs, solve, solve)


class _State(NamedTuple):
    """`memory` holds pairs of a direction and its image. The images are orthonormal.

    When it is `stale`, the next product works out the residual afresh, and the memory is cleared.
    """

    x: Array
    residual: Array
    direction: Array
    memory: Array
    used: Array
    stale: Array
    products: Array
    target: Array


def _minimise_residual(
    product: Linear, rhs: Array, guess: Array, memory: Array, search: Search
) -> tuple[Array, Solved]:
    """Generalised conjugate residuals, whose iterates are those of GMRES.

    `product` is called in one place only, since it is most of what is compiled.
    """
    norm = jnp.linalg.norm
    tolerance = search.tolerance * norm(rhs) + 1e-150

    def target_from(residual: Array) -> Array:
        return jnp.maximum(tolerance, search.stride * norm(residual))

    def step(state: _State) -> _State:
        def orthogonalise(k: Array, pair: Array) -> Array:
            return pair - (state.memory[k, 1] @ pair[1]) * state.memory[k]

        stale, used = state.stale, jnp.where(state.stale, 0, state.used)
        direction = jnp.where(stale, state.x, state.direction)
        image = product(direction)
        pair = lax.fori_loop(0, used, orthogonalise, jnp.stack([direction, image]))
        pair = pair / norm(pair[1])
        length = pair[1] @ state.residual
        x = jnp.where(stale, state.x, state.x + length * pair[0])
        residual = jnp.where(stale, rhs - image, state.residual - length * pair[1])
        fell = stale | (norm(residual) < _PROGRESS * norm(state.residual))
        memory = lax.dynamic_update_index_in_dim(state.memory, pair, used, 0)
        target = jnp.where(stale & (state.used == 0), target_from(residual), state.target)
        used = used + ~stale
        unsure = jnp.where(norm(residual) > target, used == len(memory), used > _TRUSTED_STEPS)
        direction = jnp.where(fell, residual, pair[1])
        return _State(x, residual, direction, memory, used, unsure, state.products + 1, target)

    def unfinished(state: _State) -> Array:
        return (state.stale | (norm(state.residual) > state.target)) & (state.products < budget)

    budget = jnp.minimum(search.budget, _RESTARTS * (len(memory) + 1))
    guess, none = jnp.where(rhs.any(), guess, 0.0), jnp.int64(0)
    first = _State(guess, rhs, rhs, memory, none, guess.any(), none, target_from(rhs))
    last = lax.while_loop(unfinished, step, first)
    left = norm(last.residual)
    return last.memory, Solved(last.x, left <= last.target, left / tolerance, last.products)
