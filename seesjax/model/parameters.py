"""Named parameters, and the vector θ as a model reads it."""

import dataclasses
import difflib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from seesjax.data.formulas import formula_named
from seesjax.errors import ModelError

_NUMBERS = ("start", "lower", "upper")


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A scalar or a vector in θ: its name, where the search starts, and the range it may take.

    A model reads a vector whole, as `theta["beta"]`. Results list its elements as `beta:<label>`.

    Args:
        name: The key in `theta`. A vector named "" lists its elements by their labels alone.
        start: A number, or one for each element, which makes the parameter a vector.
        lower: The same, for the least value.
        upper: The same, for the greatest.
        elements: Makes it a vector. Give its length, its labels, or the name of a `Formula`
            field of the model, to get one coefficient for each column of that formula.
    """

    name: str
    start: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf
    elements: int | str | Sequence[str] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # Tuples, so that a parameter can be hashed.
        for field in (*_NUMBERS, "elements"):
            value = getattr(self, field)
            if not isinstance(value, float | None) and np.ndim(value) > 0:
                vars(self)[field] = tuple(np.asarray(value).tolist())
        if self._is_vector:
            if not isinstance(self.elements, str):
                self._split(self._labels(None))
        elif not self.lower < self.upper:
            raise ModelError(
                f"Parameter {self.name!r} has lower bound {self.lower}, "
                f"which is not below its upper bound {self.upper}."
            )

    @property
    def _lengths(self) -> list[int]:
        return [len(x) for x in (self.start, self.lower, self.upper) if isinstance(x, tuple)]

    @functools.cached_property
    def _is_vector(self) -> bool:
        return self.elements is not None or bool(self._lengths)

    def _labels(self, model: Any) -> Sequence[Any]:
        match self.elements:
            case None:
                return range(self._lengths[0])
            case Integral() if int(self.elements) >= 0:
                return range(int(self.elements))
            case tuple():
                return self.elements
            case str() if (formula := formula_named(model, self.elements)) is not None:
                return formula.names
        raise ModelError(
            f"Parameter {self.name!r} has elements={self.elements!r}, which is not a length, "
            "a list of labels, or the name of a field that holds an sj.Formula."
        )

    def _split(self, labels: Sequence[Any]) -> list["Parameter"]:
        given = [getattr(self, field) for field in _NUMBERS]
        if any(np.shape(each) not in ((), (len(labels),)) for each in given):
            raise ModelError(
                f"Parameter {self.name!r} has {len(labels)} elements, so its start and bounds "
                "must each be one number, or a flat list of that many."
            )
        numbers = [np.broadcast_to(each, len(labels)).tolist() for each in given]
        names = [f"{self.name}:{label}" if self.name else str(label) for label in labels]
        return [Parameter(*each) for each in zip(names, *numbers, strict=True)]


def scalars(model: Any) -> tuple[Parameter, ...]:
    """A model's parameters with each vector split into its elements, as in `theta.vector`."""
    return tuple(
        scalar
        for each in model.parameters
        for scalar in (each._split(each._labels(model)) if each._is_vector else [each])
    )


class Theta(eqx.Module):
    """θ inside a model.

    `theta["name"]` is one parameter, a scalar or a vector. `theta["a", "b"]` stacks scalars, and
    `theta.vector` is all of them, in order.
    """

    vector: Array
    names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str | Sequence[str]) -> Array:
        if name in self.names:
            return self.vector[self.names.index(name)]
        wanted: Any = name
        if not isinstance(name, tuple | list):
            wanted = _elements(wanted, self.names) or [name]
        require_known(wanted, self.names, "theta[...]")
        return self.vector[np.array([self.names.index(each) for each in wanted], dtype=int)]


def spread(given: Mapping[str, Any], names: Sequence[str], argument: str) -> dict[str, Any]:
    """Values by the names of scalars, where a vector may have been given whole."""
    values = {}
    for name, value in given.items():
        elements = [] if name in names else _elements(name, names)
        if elements and np.shape(value) not in ((), (len(elements),)):
            raise ValueError(
                f"`{argument}` for {name!r} must be one number or {len(elements)}, for "
                f"{', '.join(elements)}."
            )
        for j, element in enumerate(elements):
            values[element] = list(value)[j] if np.ndim(value) else value
    # An element that is named overrides its vector.
    values |= {name: given[name] for name in given if name in names or not _elements(name, names)}
    require_known(values, names, argument)
    return values


def require_known(given: Iterable[Any], names: Sequence[str], argument: str) -> None:
    """Refuse a parameter name that the model does not have."""
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ModelError(
                f"`{argument}` names the unknown parameter {name!r}.{hint} "
                f"The model has: {', '.join(names)}."
            )


def _elements(name: Any, names: Sequence[str]) -> list[str]:
    return [each for each in names if each.startswith(f"{name}:")]
