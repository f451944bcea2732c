"""Named parameters, and the vector θ as a model reads it."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Sequence

import equinox as eqx
from jax import Array

from seesjax.errors import ModelError


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One element of θ: its name, where the search starts, and the range it may take."""

    name: str
    start: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ModelError(
                f"Parameter {self.name!r} has lower bound {self.lower}, "
                f"which is not below its upper bound {self.upper}."
            )


class Theta(eqx.Module):
    """θ inside a model: `theta["name"]` is one parameter, `theta.vector` all, in order."""

    vector: Array
    names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        require_known([name], self.names, "theta[...]")
        return self.vector[self.names.index(name)]


def require_known(given: Iterable[str], names: Sequence[str], argument: str) -> None:
    """Refuse a parameter name that the model does not have."""
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ModelError(
                f"`{argument}` names the unknown parameter {name!r}.{hint} "
                f"The model has: {', '.join(names)}."
            )
