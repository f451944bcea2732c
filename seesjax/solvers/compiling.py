"""Top-level compilation."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

COMPILER_OPTIONS: dict[str, Any] = {}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for use outside any other `jit`, where leaves that are not arrays are static."""

    @functools.partial(jax.jit, static_argnums=1, compiler_options=COMPILER_OPTIONS)
    def flat(arrays: list[Any], static: tuple[Any, ...]) -> Any:
        structure, constants, _ = static
        leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        # 1, 1.0 and True are equal, but do not trace alike.
        return flat(arrays, (structure, constants, tuple(map(type, constants))))

    return call
