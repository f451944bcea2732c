"""Top-level compilation, and the cache that lets another process skip it."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from seesjax.support.collector import paused_collector


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for use outside any other `jit`, where leaves that are not arrays are static."""

    def flat(arrays: list[Any], static: tuple[Any, ...]) -> Any:
        structure, constants, _ = static
        leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return function(*args, **kwargs)

    # Asking for the backend starts it, which an import must not do.
    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(flat, static_argnums=1, compiler_options=compiler_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        with paused_collector():
            # 1, 1.0 and True are equal, but do not trace alike.
            return jitted()(arrays, (structure, constants, tuple(map(type, constants))))

    return call


def compiler_options() -> dict[str, Any]:
    """Settings that shorten compiling on CPU, and leave the code as fast. Elsewhere, none."""
    if jax.default_backend() != "cpu":
        return {}
    # These copy a whole loop for each small change, and `staging` has done their main work.
    skipped = ["while-loop-invariant-code-motion", "simplify-while-loops"]
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        # This XLA removes barriers before it fuses, which is the one time they are needed.
        skipped.append("cse_barrier_expander")
        options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def enable_cache(folder: str | os.PathLike[str] = "~/.cache/seesjax") -> None:
    """Keep compiled programs in `folder`, so that later processes need not compile them.

    This turns on JAX's persistent cache for the whole process. The folder holds machine code,
    so use one that only you can write to.
    """
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(folder).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True)
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX decides once whether it has a cache, perhaps before this call.
    compilation_cache.reset_cache()
