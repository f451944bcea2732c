"""The equilibrium of a continuous model, as that model's methods read it."""

from collections.abc import Callable, Mapping
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.errors import ModelError
from seesjax.model.base import Row


@final
@jax.tree_util.register_pytree_node_class
class Function:
    """p as a function of one continuous state: `p(state)`, and `p["name"]` for a scalar unknown.

    Attributes:
        group: The row of the model's `groups` that this function belongs to.
    """

    def __init__(
        self,
        read: Callable[[Array], Array],
        scalars: Mapping[str, Array] | None = None,
        group: Row | None = None,
        by_row: Callable[[Row], "Function"] | None = None,
    ) -> None:
        self._read, self._scalars, self._by_row = read, scalars or {}, by_row
        self.group = group or {}

    def __call__(self, state: Array | float) -> Array:
        self._require_one_group()
        return self._read(jnp.asarray(state, dtype=float))

    def __getitem__(self, name: str) -> Array:
        self._require_one_group()
        if name not in self._scalars:
            raise ModelError(
                f"p[{name!r}] is not among the model's `scalars`, {list(self._scalars)}. "
                "To read the function, call it: p(state)."
            )
        return self._scalars[name]

    def derivative(self, state: Array | float, order: int = 1) -> Array:
        """The derivative in the state. With D > 1 dimensions, each order adds a last axis of D."""
        state = jnp.asarray(state, dtype=float)
        if order == 0:
            return self(state)
        if state.size > 1:
            return jax.jacfwd(lambda x: self.derivative(x, order - 1))(state)
        return jax.jvp(lambda x: self.derivative(x, order - 1), (state,), (jnp.ones_like(state),))[
            1
        ]

    def of(self, row: Row) -> "Function":
        """The function of this row's group. Only simulation and prediction need to ask."""
        return self if self._by_row is None else self._by_row(row)

    def reading(self, read: Callable[[Array], Array]) -> "Function":
        """Another function, with the same scalars and group."""
        return Function(read, self._scalars, self.group)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self._read, self._scalars, self.group, self._by_row), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> "Function":
        return cls(*parts)

    def _require_one_group(self) -> None:
        if self._by_row is not None:
            raise ModelError("Here p holds a function for each group. Pick one with p.of(row).")
