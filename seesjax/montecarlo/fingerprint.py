"""Describe a model or an estimator in JSON that is the same in every process.

A user's code is described by what it does: its instructions, and the constants, closures and
globals that it reads. A library's code is only named, so that an upgrade changes nothing.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import json
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "numpy", "pandas", "seesjax"}
# These depend on the layout of the source, or on whether it is a script or a notebook cell.
_INCIDENTAL = frozenset({"CACHE", "EXTENDED_ARG", "NOP", "PRECALL", "PUSH_NULL", "RESUME"})
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_DERIVED = "(derived)"


def describe(value: Any) -> Any:
    """JSON that differs between two values whenever they would compute different things."""
    return _Describer(home=_package(type(value).__module__)).describe(value)


def digest(description: Any) -> str:
    """A short hash of a description."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def differences(stored: Any, given: Any, path: str = "") -> Iterator[str]:
    """A line for each place where two descriptions differ."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if stored.get("class") != given.get("class"):
            yield from differences(stored.get("class"), given.get("class"), f"{path} class")
            return
        for key in {**stored, **given}:
            old, new = stored.get(key), given.get(key)
            if key == _DERIVED:
                # An upgrade may add or drop what a library works out for itself.
                old, new = old or {}, new or {}
                for name in sorted(old.keys() & new.keys()):
                    yield from differences(old[name], new[name], f"{path}.{name}")
            elif key not in stored or key not in given or old != new:
                old, new = stored.get(key, "not set"), given.get(key, "not set")
                yield from differences(old, new, f"{path}.{key}" if path else key)
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for position, (old, new) in enumerate(zip(stored, given, strict=True)):
            yield from differences(old, new, f"{path}[{position}]")
    elif stored != given:
        yield f"{path}: {_brief(stored)} in the store, {_brief(given)} here"


class _Describer:
    def __init__(self, home: str) -> None:
        self._home = home
        self._open: list[int] = []

    def describe(self, value: Any) -> Any:
        if isinstance(value, enum.Enum):
            return f"{type(value).__name__}.{value.name}"
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return float(value) if np.isfinite(float(value)) else str(float(value))
        if id(value) in self._open:
            return "itself"
        self._open.append(id(value))
        try:
            return self._composite(value)
        finally:
            self._open.pop()

    def _composite(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Series | pd.Index):
            return self._array(value)
        if isinstance(value, Mapping | pd.DataFrame):
            return {str(key): self.describe(item) for key, item in value.items()}
        if isinstance(value, tuple | list):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted((self.describe(item) for item in value), key=digest)
        if isinstance(value, types.ModuleType):
            return f"module {value.__name__}"
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            return self._code(value)
        if isinstance(value, types.MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, property):
            return self.describe(value.fget)
        if hasattr(value, "__wrapped__"):
            return self.describe(value.__wrapped__)
        return self._instance(value)

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.ndim == 0 and array.dtype.kind in "biuf":
            return self.describe(array.item())
        if array.dtype.kind in "biuf":
            content = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:16]
        else:
            content = digest([str(item) for item in array.ravel()])
        return f"array {array.shape} {content}"

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        description = self._class(kind)
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        elif isinstance(value, types.SimpleNamespace) or not self._is_library(kind.__module__):
            slots = [name for name in getattr(kind, "__slots__", ()) if hasattr(value, name)]
            fields = getattr(value, "__dict__", None) or {n: getattr(value, n) for n in slots}
        else:
            return description | self._opaque(value)
        described = {name: self.describe(item) for name, item in fields.items()}
        if _package(kind.__module__) != "seesjax":
            return description | described
        # A default is left out: an upgrade may add one, or improve it.
        defaults = _defaults(kind)
        for name, item in described.items():
            if name not in defaults:
                description.setdefault(_DERIVED, {})[name] = item
            elif item != self.describe(defaults[name]):
                description[name] = item
        return description

    def _opaque(self, value: Any) -> dict[str, Any]:
        """A library's object that is no dataclass: by its name, its text or its arrays."""
        if isinstance(getattr(value, "__name__", None), str):
            return {"name": value.__name__}
        if hasattr(value, "__array__"):
            return {"values": self._array(value)}
        if " at 0x" not in repr(value):
            return {"text": repr(value)}
        attributes = getattr(value, "__dict__", {})
        return {
            name: self.describe(item)
            for name, item in attributes.items()
            if isinstance(item, numbers.Real | np.ndarray | jax.Array)
        }

    def _class(self, kind: type) -> dict[str, Any]:
        if self._is_library(kind.__module__):
            return {"class": f"{_package(kind.__module__)}.{kind.__name__}"}
        description: dict[str, Any] = {"class": kind.__name__}
        for owner in reversed(kind.__mro__):
            if self._is_library(owner.__module__):
                continue
            for name, member in vars(owner).items():
                if name == "__call__" or not name.startswith(("__", "_abc_")):
                    # A method that a subclass overrides may still be reached through super().
                    hidden = inspect.getattr_static(kind, name) is not member
                    description[f"{owner.__name__}.{name}" if hidden else name] = self.describe(
                        member
                    )
        return description

    def _function(self, function: types.FunctionType) -> Any:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        reads = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
        reads.pop("__class__", None)  # Only there for super().
        module = function.__globals__.get("__name__", "")
        if self._is_library(module):
            named = {"function": f"{_package(module)}.{function.__code__.co_name}"}
            if hasattr(function, "__wrapped__"):
                return named | {"wraps": self.describe(function.__wrapped__)}
            return named | self.describe(reads)
        instructions = list(_all_instructions(function.__code__))
        for each in instructions:
            if each.opname == "LOAD_GLOBAL" and each.argval in function.__globals__:
                reads[each.argval] = function.__globals__[each.argval]
        attributes = {each.argval for each in instructions if each.opcode in dis.hasname}
        for name, value in list(reads.items()):
            if isinstance(value, types.ModuleType) and not self._is_library(value.__name__):
                used = sorted(attributes & vars(value).keys())
                reads[name] = {attribute: vars(value)[attribute] for attribute in used}
        if function.__defaults__ or function.__kwdefaults__:
            reads["defaults"] = [function.__defaults__, function.__kwdefaults__]
        return {"(code)": self._code(function.__code__), **self.describe(reads)}

    def _code(self, code: types.CodeType) -> str:
        kept = [each for each in dis.get_instructions(code) if each.opname not in _INCIDENTAL]
        offsets = [each.offset for each in kept]
        steps = [
            [
                each.opname.replace("LOAD_METHOD", "LOAD_ATTR"),
                int(np.searchsorted(offsets, each.argval))
                if each.opcode in _JUMPS
                else self.describe(each.argval),
            ]
            for each in kept
        ]
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        return "Python {}.{} code {}".format(*sys.version_info[:2], digest([arguments, steps]))

    def _is_library(self, module: str | None) -> bool:
        """Whether this module is installed, and is not the package that defines the model."""
        package = _package(module)
        if package in _LIBRARIES:
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        installed = "site-packages" in file or "dist-packages" in file
        return installed and package not in (self._home, "__main__")


def _defaults(kind: type) -> dict[str, Any]:
    """Each argument's default, in the form in which the class keeps it if that can be known."""
    arguments = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    defaults = {name: each.default for name, each in list(arguments.items())[1:]}
    if any(default is inspect.Parameter.empty for default in defaults.values()):
        return defaults
    usual = kind()
    return {name: getattr(usual, name, default) for name, default in defaults.items()}


def _all_instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _all_instructions(constant)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _brief(description: Any) -> str:
    text = description if isinstance(description, str) else json.dumps(description)
    return text if len(text) <= 90 else f"{text[:87]}..."
