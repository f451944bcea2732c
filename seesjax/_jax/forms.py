"""Split any value into its arrays, the user's objects, and a hashable form that holds the rest.

A form names none of a user's classes or functions, and only numbers them. So a model has the same
form after its class is defined again, and in another process.
"""

import collections
import dataclasses
import enum
import functools
import re
import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from seesjax._jax.library import Snapshot, is_own_class, is_own_code, short_hash

Form = Any

_PLAIN = (bool, int, bytes, complex, range)
_VALUES = (np.dtype, jax.sharding.Mesh, jax.sharding.PartitionSpec)
_MAPPINGS = (dict, collections.OrderedDict)
_SEQUENCES = (tuple, list)


class Guarded(eqx.Module):
    """A module that reports each use of its attributes, so that it may hold a user's code."""


class Kernels:
    """An object whose methods may be kernels. Its attributes are their data, and never change."""

    __slots__ = ("__dict__", "_bound")

    @property
    def bound(self) -> dict[Any, Any]:
        """The programs that it has run, and under None its arrays on the device."""
        if not hasattr(self, "_bound"):
            self._bound: dict[Any, Any] = {}
        return self._bound

    def replace(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other


class Parts:
    """What `describe` takes out of values.

    `objects` are the user's classes, functions and the like. All but the `Guarded` classes are
    `loose`, and those that no `Guarded` module holds are also `exposed`: they can run unseen.
    """

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.objects: list[Any] = []
        self.loose: list[Any] = []
        self.exposed: list[Any] = []
        self.altered = False

    def describe(self, value: Any, static: bool = False, guarded: bool = False) -> Form:
        """The value's form. Arrays in a `static` place are a part of it, by their content."""
        kind = type(value)
        if value is None or kind is str:
            return value
        if kind is float:
            return "float", value.hex()
        if kind in _PLAIN:
            return "value", value, kind
        if kind in _SEQUENCES:
            return "sequence", kind, tuple(self.describe(x, static, guarded) for x in value)
        if kind in _MAPPINGS:
            items = list(value.items())
            if kind is dict and not static:
                items.sort(key=lambda item: item[0])  # As `jit` does.
            return "mapping", kind, tuple(self.describe(x, static, guarded) for x in items)
        if is_array(value):
            if not static:
                self.arrays.append(value)
                return "array", value.shape, value.dtype, getattr(value, "weak_type", False)
            if not isinstance(value, jax.core.Tracer):
                return "constant", _Constant(array_digest(value), value)
        elif isinstance(value, Guarded):
            return self._record(value, self.describe(kind, guarded=guarded), static, True)
        elif isinstance(value, type) and issubclass(value, Guarded):
            inner = ("value", value) if is_own_class(value) else self._number(value)
            self.altered |= outline(value).altered
            return "class", inner, value.__name__, outline(value).digest
        elif (form := self._composite(value, static, guarded)) is not None:
            return form
        return self._loose(value, guarded)

    def _composite(self, value: Any, static: bool, guarded: bool) -> Form:
        kind, own = type(value), is_own_class(type(value))
        if own and isinstance(value, eqx.Module):
            return self._record(value, ("value", kind), static, guarded)
        if own and isinstance(value, Kernels):
            held = tuple((k, self.describe(x, static, guarded)) for k, x in vars(value).items())
            return "record", ("value", kind), held
        if own and isinstance(value, tuple):
            return "named", kind, tuple(self.describe(x, static, guarded) for x in value)
        if kind is frozenset and all(type(x) is str for x in value):
            return "value", value
        if isinstance(value, _VALUES) or (own and isinstance(value, enum.Enum)):
            return "value", value, kind
        if isinstance(value, type):
            return ("value", value) if is_own_class(value) or value in (*_PLAIN, float) else None
        if isinstance(value, types.FunctionType):
            top_level = is_own_code(value) and "<" not in value.__qualname__
            return ("value", value) if top_level else None
        children, structure = jax.tree.flatten(value, is_leaf=lambda x: x is not value)
        if not (len(children) == 1 and children[0] is value):
            mark = None if own else self._loose(kind, guarded)
            inner = tuple(self.describe(x, static, guarded) for x in children)
            return "node", structure, inner, mark
        if own and dataclasses.is_dataclass(value):
            if all(field.compare for field in dataclasses.fields(value)):
                return self._record(value, ("value", kind), True, guarded)
            return "value", value
        return None

    def _record(self, value: Any, kind: Form, static: bool, guarded: bool) -> Form:
        held = object.__getattribute__(value, "__dict__")
        fields = tuple(
            (name, self.describe(held[name], static or fixed, guarded))
            for name, fixed in _fields(value.__class__)
            if name in held
        )
        return "record", kind, fields

    def _loose(self, value: Any, guarded: bool) -> Form:
        self.loose.append(value)
        if not guarded:
            self.exposed.append(value)
        return self._number(value)

    def _number(self, value: Any) -> Form:
        if (found := position(value, self.objects)) is None:
            found = len(self.objects)
            self.objects.append(value)
        return "object", found


def build(form: Form, arrays: Iterator[Any], objects: Sequence[Any]) -> Any:
    """The inverse of `describe`."""
    if form is None or type(form) is str:
        return form
    tag, first = form[:2]
    if tag == "array":
        return next(arrays)
    if tag == "value":
        return first
    if tag == "float":
        return float.fromhex(first)
    if tag == "constant":
        return first.value
    if tag == "object":
        return objects[first]
    if tag == "class":
        return build(first, arrays, objects)
    if tag == "record":
        record = object.__new__(build(first, arrays, objects))
        for name, field in form[2]:
            object.__setattr__(record, name, build(field, arrays, objects))
        return record
    items = [build(item, arrays, objects) for item in form[2]]
    if tag == "node":
        return jax.tree.unflatten(first, items)
    return first(*items) if tag == "named" else first(items)


def shapes(form: Form) -> list[jax.ShapeDtypeStruct]:
    """The arrays that `build` needs."""
    if type(form) is not tuple:
        return []
    if len(form) == 4 and form[0] == "array" and type(form[1]) is tuple:
        return [jax.ShapeDtypeStruct(form[1], form[2], weak_type=form[3])]
    return [shape for part in form for shape in shapes(part)]


def text(form: Form) -> str:
    """A form as text that is the same in every process."""
    if type(form) is tuple:
        return f"({','.join(map(text, form))})"
    if type(form) is frozenset:
        return text(tuple(sorted(form)))
    if isinstance(form, types.FunctionType):
        return f"{form.__module__}.{form.__qualname__}"
    if dataclasses.is_dataclass(form) and not isinstance(form, type):
        fields = (getattr(form, each.name) for each in dataclasses.fields(form) if each.compare)
        return text((type(form), *fields))
    return repr(form)


def is_built_in(value: Any) -> bool:
    """Whether all the code in the value is seesjax's own."""
    parts = Parts()
    parts.describe(value)
    return not parts.objects and not parts.altered and built_in_state() is not None


def value_digest(value: Any) -> str:
    """A hash of the value's form and arrays."""
    parts = Parts()
    return short_hash(f"{text(parts.describe(value))}{list(map(array_digest, parts.arrays))}")


def position(value: Any, objects: Sequence[Any]) -> int | None:
    """Where this very object is."""
    return next((j for j, each in enumerate(objects) if each is value), None)


def is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array | jax.ShapeDtypeStruct)


def array_digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{short_hash(np.ascontiguousarray(array).view(np.uint8))}"


class Outline(NamedTuple):
    """A class's members that are `settled`, as seesjax's own, and a digest of which are not."""

    settled: frozenset[str]
    altered: bool
    digest: str
    snapshot: Snapshot


_outlines: dict[type, Outline] = {}


def outline(kind: type) -> Outline:
    known = _outlines.get(kind)
    if known is None or not known.snapshot.current:
        known = _outlines[kind] = _outline(kind)
    return known


def _outline(kind: type) -> Outline:
    owners = [owner for owner in kind.__mro__ if owner not in eqx.Module.__mro__]
    members = {name: (x, owner) for owner in owners[::-1] for name, x in vars(owner).items()}
    own = [owner for owner in owners if is_own_class(owner)]
    declared = {name for owner in own for name in vars(owner) if not name.startswith("__")}
    settled, marks = set(), []
    for name in sorted(declared - {"_abc_impl"}):
        (member, owner), parts = members[name], Parts()
        if hasattr(member, "__get__"):
            # One of seesjax's methods, but not one that was put in the place of another.
            inner = getattr(member, "fget", None) or getattr(member, "func", member)
            place = getattr(inner, "__qualname__", "").rpartition(".")[0]
            mark: Any = getattr(inner, "__name__", None), place
            steady = is_own_code(member)
        else:
            mark = parts.describe(member, static=True) if owner in own else None
            steady = not parts.objects
        if steady and owner in own:
            settled.add(name)
        marks.append((name, mark if name in settled else hasattr(member, "is_default")))
    altered, digest = len(settled) < len(marks), short_hash(text((*own, *marks)))
    return Outline(frozenset(settled), altered, digest, Snapshot.of(owners))


_families: tuple[Snapshot, str | None] | None = None


def built_in_state() -> str | None:
    """A digest of the globals of the built-in models, or None if a user's code was put there."""
    global _families
    if _families is None or not _families[0].current:
        names = sorted(name for name in list(sys.modules) if name.startswith("seesjax.models."))
        modules = [sys.modules[name] for name in names]
        marks = [_global(*item) for module in modules for item in vars(module).items()]
        state = None if None in marks else short_hash("".join(map(str, marks)))
        _families = Snapshot.of(modules), state
    return _families[1]


def _global(name: str, value: Any) -> str | None:
    if name.startswith("__") or isinstance(value, types.ModuleType):
        return ""
    if callable(value):
        module = getattr(value, "__module__", None) or ""
        known = module.partition(".")[0] in _LIBRARIES
        return f"{name}={module}.{getattr(value, '__qualname__', '')};" if known else None
    form = Parts().describe(value, static=True)
    return re.sub(" at 0x[0-9a-f]+", "", f"{name}={text(form)};")


_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "numpy", "pandas", "scipy"}
_LIBRARIES |= {"seesjax"}


@dataclasses.dataclass(frozen=True)
class _Constant:
    digest: str
    value: Any = dataclasses.field(compare=False)


@functools.cache
def _fields(kind: type) -> tuple[tuple[str, bool], ...]:
    return tuple((x.name, x.metadata.get("static", False)) for x in dataclasses.fields(kind))
