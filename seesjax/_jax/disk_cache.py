"""Keep programs on disk, so that a later process need not compile them, nor always trace them.

JAX's own cache is keyed by the traced program. One that holds no code but seesjax's is also known
by its arguments and by seesjax's source, so it can be loaded at once.
"""

import contextlib
import functools
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from seesjax._jax.forms import Form, Parts
from seesjax._jax.library import short_hash, source_digest


def enable_cache(folder: str | os.PathLike[str] = "~/.cache/seesjax") -> None:
    """Keep compiled programs in `folder`, so that later processes need not compile them.

    This turns on JAX's persistent cache for the whole process. The folder holds code that will
    be run, so use one that only you can write to.
    """
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(folder).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True)
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX decides once whether it has a cache, perhaps before this call.
    compilation_cache.reset_cache()
    _Cache.folder = path


class _Cache:
    folder: Path | None = None


class Kept(NamedTuple):
    """The form of a program's result, and what computes its arrays, if it has any."""

    result: Form
    run: Any


def takes(parts: Parts) -> bool:
    """Whether the cache is on, and a call with these arguments is the same in any process."""
    if _Cache.folder is None or parts.objects or parts.altered or source_digest() is None:
        return False
    plain = jax.default_backend() == "cpu" and jax.device_count() == 1
    on_host = all(isinstance(each, np.ndarray | np.generic) for each in parts.arrays)
    return plain and on_host and jax.sharding.get_mesh().empty


class Slot:
    """One program's place on disk. `kept` is the program, once it is known."""

    def __init__(self, description: str) -> None:
        assert _Cache.folder is not None
        self._path = _Cache.folder / f"{short_hash(_surroundings() + description)}.program"
        self.kept = self._load()

    def fill(self, result: Form, compile_as: Callable[[str], Any]) -> Kept:
        """Compile and save. A cache that cannot be written is no error."""
        from jax.experimental.serialize_executable import serialize

        # Code that JAX took from its own cache is broken when saved again. A new name is not there.
        name = f"kept_{uuid.uuid4().hex}"
        kept = self.kept = Kept(result, compile_as(name))
        with contextlib.suppress(Exception):
            content = pickle.dumps((result, kept.run and serialize(kept.run)))
            draft = self._path.with_name(name)
            draft.write_bytes(short_hash(content).encode() + b"\n" + content)
            draft.replace(self._path)
        return kept

    def _load(self) -> Kept | None:
        from jax.experimental.serialize_executable import deserialize_and_load

        with contextlib.suppress(Exception):
            digest, _, content = self._path.read_bytes().partition(b"\n")
            if digest.decode() == short_hash(content):
                result, code = pickle.loads(content)
                if code and b"lapack_" in content:
                    _link_lapack()
                return Kept(result, code and deserialize_and_load(*code))
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it lowers a call to one, and crashes if it never has."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


@functools.cache
def _surroundings() -> str:
    """What else decides the machine code, or whether it runs here."""
    import jaxlib

    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [each.__version__ for each in (jax, jaxlib, eqx, np)]
    settings = sorted(each for each in os.environ.items() if each[0].startswith(("XLA_", "JAX_")))
    return str((source_digest(), sys.version, versions, settings, processor))
