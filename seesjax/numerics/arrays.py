"""Arrays and control flow that work both on the host and in a traced program.

The estimators are written once, with these. On the host they are NumPy and Python, so nothing is
compiled for them. While a program is traced they are JAX's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seesjax._jax.compiling import on_host

__all__ = ["each", "on_host", "put", "segment_sum", "select", "when", "while_loop", "xp"]

_State = TypeVar("_State")


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if on_host() else jnp, name)


xp: Any = _Arrays()
"""`numpy` on the host, and `jax.numpy` in a traced program."""


def while_loop(
    going: Callable[[_State], Any], step: Callable[[_State], _State], state: _State
) -> _State:
    if not on_host():
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def select(condition: Any, if_true: _State, if_false: _State) -> _State:
    """Choose between two pytrees of one shape. A `where` would redo the condition for each leaf."""
    if on_host():
        return if_true if condition else if_false
    return lax.cond(condition, lambda: if_true, lambda: if_false)


def when(condition: Any, change: Callable[[_State], _State], value: _State) -> _State:
    """`change(value)` if the condition holds, and otherwise `value`.

    Under `vmap` a `cond` always runs both branches, but a loop is skipped when no lane needs it.
    """
    state = value, condition
    return while_loop(lambda s: s[1], lambda s: (change(s[0]), xp.array(False)), state)[0]


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """The function of one row after another, stacked."""
    if not on_host():
        return lax.map(function, rows)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, rows))


def put(table: Any, index: Any, row: Any) -> Any:
    """A pytree of arrays, with one row replaced."""

    def replaced(old: Any, new: Any) -> Any:
        here = xp.arange(len(old)).reshape(-1, *[1] * (old.ndim - 1)) == index
        return xp.where(here, xp.asarray(new)[None], old)

    return jax.tree.map(replaced, table, row)


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    """The sums of the rows that have each code."""
    if not on_host():
        return jax.ops.segment_sum(values, codes, count)
    columns = [np.bincount(codes, column, count) for column in values.reshape(len(codes), -1).T]
    return np.stack(columns, axis=-1).reshape(count, *values.shape[1:])
