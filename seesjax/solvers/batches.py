"""Sums over many rows, taken a batch at a time so that time stays linear and memory small."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.solvers.staging import stage

# A batch of this many rows keeps its basis and derivatives in the processor's cache.
_BATCH = 1024


def is_many(rows: int) -> bool:
    """Whether to work in pieces. A GPU does best with all the rows at once."""
    return rows > 4 * _BATCH and jax.default_backend() == "cpu"


def sum_batches(function: Callable[[Any, Array], Any], rows: Any) -> Any:
    """The sum of `function(batch, real)` over equal batches of the rows.

    The last batch is filled up with repeated rows, in which `real` is 0 and not 1.
    """
    n = len(jax.tree.leaves(rows)[0])
    count = -(-n // _BATCH)
    places = jnp.arange(count * -(-n // count)).reshape(count, -1)
    batches = jax.tree.map(lambda x: jnp.asarray(x)[places % n], rows), (places < n).astype(float)
    term, zero = stage(lambda batch: function(*batch), jax.tree.map(lambda x: x[0], batches))

    def add(total: Any, batch: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, term(batch)), None

    return lax.scan(add, zero, batches)[0]
