"""Keep compiled programs on disk, so that a later process need not compile them."""

import os
from pathlib import Path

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
