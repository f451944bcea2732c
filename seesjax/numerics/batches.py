"""Sums over many rows, taken a batch at a time so that time stays linear and memory small."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.platforms import tuned_for_cpu
from seesjax._jax.staging import stage

# A batch of this many rows keeps its basis and derivatives in the processor's cache.
_BATCH = 1024
# So does one whose largest array has this many numbers, before it is differentiated.
_NUMBERS = 4096


def is_many(rows: int) -> bool:
    """Whether to work in pieces. A GPU does best with all the rows at once."""
    return rows > 4 * _BATCH and tuned_for_cpu()


def rows_in_cache(function: Callable[..., Any], *example: Any) -> int | None:
    """How many rows to give this function of one row at a time, or None for all of them."""
    if not tuned_for_cpu():
        return None
    equations = jax.make_jaxpr(function)(*example).eqns
    sizes = (getattr(var.aval, "size", 1) for each in equations for var in each.outvars)
    return max(_NUMBERS // max(sizes, default=1), 1)


def map_batches(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function(rows)`, for a function that treats its rows apart, on at most `most` at a time."""
    n = len(jax.tree.leaves(rows)[0])
    places = _places(n, most) % n
    results = lax.map(function, jax.tree.map(lambda x: jnp.asarray(x)[places], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], results)


def sum_batches(function: Callable[[Any, Array], Any], rows: Any) -> Any:
    """The sum of `function(batch, real)` over equal batches of the rows.

    The last batch is filled up with repeated rows, in which `real` is 0 and not 1.
    """
    n = len(jax.tree.leaves(rows)[0])
    places = _places(n, _BATCH)
    batches = jax.tree.map(lambda x: jnp.asarray(x)[places % n], rows), (places < n).astype(float)
    term, zero = stage(lambda batch: function(*batch), jax.tree.map(lambda x: x[0], batches))

    def add(total: Any, batch: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, term(batch)), None

    return lax.scan(add, zero, batches)[0]


def _places(n: int, most: int) -> Array:
    """The rows of each of a few equal batches. The last may run past `n`."""
    count = -(-n // most)
    return jnp.arange(count * -(-n // count)).reshape(count, -1)
