"""Keep compiled programs on disk, so that a later process need not compile them."""

import functools
import glob
import os
import sys
from pathlib import Path
from typing import Any

import jax


def enable_cache(folder: str | os.PathLike[str] = "~/.cache/seesjax") -> None:
    """Keep compiled programs in `folder`, so that later processes need not compile them.

    This turns on JAX's persistent cache for the whole process. The folder holds code that will
    be run, so use one that only you can write to.
    """
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(folder).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True)
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # JAX decides once whether it has a cache, perhaps before this call.
    compilation_cache.reset_cache()
    _replace_damaged_entries()


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX compiles afresh when it cannot read an entry, but never writes over that entry."""
    cache: Any = sys.modules.get("jax._src.compilation_cache")
    if (read := getattr(cache, "get_executable_and_time", None)) is None:
        return

    def read_or_remove(key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return read(key, *args, **kwargs)
        except Exception:
            config: Any = jax.config
            for path in Path(config.jax_compilation_cache_dir).glob(f"{glob.escape(key)}*"):
                path.unlink(missing_ok=True)
            return None, None

    cache.get_executable_and_time = read_or_remove
