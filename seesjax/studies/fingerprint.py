"""Describe a study's settings in JSON that is the same in every process, and say how two differ.

Only values are described. What code computes is told by its trace, in `Code`.
"""

import dataclasses
import enum
import hashlib
import inspect
import json
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from seesjax._jax.library import is_own_class, source_digest

_DERIVED = "(derived)"
_UNSEEN = "(code)"


class Code(NamedTuple):
    """Who computed a replication: a digest of the user's code and arrays, and the libraries.

    Either is None where it is not known, as in format 1.
    """

    digest: str | None = None
    libraries: str | None = None

    @staticmethod
    def here(digest: str | None) -> "Code":
        source = source_digest()
        return Code(digest, source and f"seesjax {source}, JAX {jax.__version__}")

    def shares_libraries(self, other: "Code") -> bool:
        return self.libraries is not None and self.libraries == other.libraries

    def is_surely(self, other: "Code") -> bool:
        return self.shares_libraries(other) and self.digest is not None and self == other


def describe(value: Any) -> Any:
    """JSON for the numbers, strings and arrays in a value."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if np.isfinite(float(value)) else str(float(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Series | pd.Index):
        return _array(value)
    if isinstance(value, Mapping | pd.DataFrame):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, eqx.Module) and (is_own_class(type(value)) or not callable(value)):
        return _module(value)
    return _UNSEEN


def digest(description: Any) -> str:
    """A short hash of a description."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def differences(stored: Any, given: Any, path: str = "") -> Iterator[str]:
    """A line for each place where two descriptions differ."""
    if _UNSEEN in (stored, given):
        return
    if isinstance(stored, dict) and isinstance(given, dict):
        if stored.get("class") != given.get("class"):
            yield from differences(stored.get("class"), given.get("class"), f"{path} class")
            return
        # Format 1 listed the methods of a user's class beside its fields.
        is_users = "." not in str(given.get("class", "."))
        for key in [key for key in given if key in stored] if is_users else {**stored, **given}:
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


def plain_fields(stored: dict[str, Any], given: dict[str, Any]) -> Iterator[str]:
    """The differences in a model's fields that both descriptions give as one number or array."""
    for name in sorted(stored.keys() & given.keys()):
        pair = stored[name], given[name]
        if all(isinstance(x, int | float) or str(x).startswith("array (") for x in pair):
            yield from differences(*pair, f"model.{name}")


def _array(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0 and array.dtype.kind in "biuf":
        return describe(array.item())
    if array.dtype.kind in "biuf":
        content = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:16]
    else:
        content = digest([str(item) for item in array.ravel()])
    return f"array {array.shape} {content}"


def _module(value: eqx.Module) -> dict[str, Any]:
    kind = type(value)
    fields = {
        field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)
    }
    if not is_own_class(kind):
        return {"class": kind.__name__} | fields
    # A default is left out: an upgrade may add one, or improve it.
    description: dict[str, Any] = {"class": f"seesjax.{kind.__name__}"}
    defaults = _defaults(kind)
    for name, item in fields.items():
        if name not in defaults:
            description.setdefault(_DERIVED, {})[name] = item
        elif item != describe(defaults[name]):
            description[name] = item
    return description


def _defaults(kind: type) -> dict[str, Any]:
    """Each argument's default, in the form in which the class keeps it if that can be known."""
    arguments = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    defaults = {name: each.default for name, each in list(arguments.items())[1:]}
    if any(default is inspect.Parameter.empty for default in defaults.values()):
        return defaults
    usual = kind()
    return {name: vars(usual).get(name, default) for name, default in defaults.items()}


def _brief(description: Any) -> str:
    text = description if isinstance(description, str) else json.dumps(description)
    return text if len(text) <= 90 else f"{text[:87]}..."
