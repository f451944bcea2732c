"""Top-level compilation."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

COMPILER_OPTIONS: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    COMPILER_OPTIONS = {
        # This XLA removes barriers before it fuses, which is the one time they are needed.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        # Its older code generator compiles in half the time, to code that is as fast.
        "xla_cpu_use_fusion_emitters": False,
    }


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
