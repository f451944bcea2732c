"""Tell seesjax's own code, which holds still, from a user's, which may change at any time."""

import dataclasses
import functools
import hashlib
import inspect
import operator
import os
import time
import types
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parent.parent
_PREFIX = f"{_ROOT}{os.sep}"
_IMPORTED = time.time()


def is_own_class(kind: type) -> bool:
    return kind.__module__.startswith("seesjax.")


def is_own_file(path: str | None) -> bool:
    return path is not None and path.startswith(_PREFIX)


def is_own_code(member: Any) -> bool:
    """Whether a function, or what a descriptor or a decorator wraps, was written in seesjax."""
    if isinstance(member, property):
        return is_own_code(member.fget)
    if isinstance(member, functools.cached_property):
        return is_own_code(member.func)
    if isinstance(member, staticmethod | classmethod):
        return is_own_code(member.__func__)
    if not isinstance(member, types.FunctionType):
        return False
    inner = getattr(member, "__wrapped__", None)
    return is_own_file(member.__code__.co_filename) and (not inner or is_own_code(inner))


def member_of(kind: type, name: str) -> Any:
    """A class's attribute as it was written, or None."""
    return inspect.getattr_static(kind, name, None)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The objects that some namespaces held, to see cheaply whether any has been rebound."""

    spaces: tuple[Any, ...]
    held: tuple[Any, ...]

    @staticmethod
    def of(owners: Any) -> "Snapshot":
        spaces = tuple(map(vars, owners))
        return Snapshot(spaces, _contents(spaces))

    @property
    def current(self) -> bool:
        now = _contents(self.spaces)
        return len(now) == len(self.held) and all(map(operator.is_, now, self.held))


def _contents(spaces: tuple[Any, ...]) -> tuple[Any, ...]:
    found: list[Any] = []
    for space in spaces:
        found += space.values()
    return tuple(found)


@functools.cache
def source_digest() -> str | None:
    """A hash of seesjax's source, or None if the files may not be those that were imported."""
    paths = sorted(_ROOT.rglob("*.py"))
    if not paths or any(path.stat().st_mtime > _IMPORTED for path in paths):
        return None
    return short_hash(b"\0".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths))


def short_hash(content: Any) -> str:
    """The same in every process, for text or a buffer."""
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[
        :32
    ]
