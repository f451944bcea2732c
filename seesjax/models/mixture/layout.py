"""Where each type's parameters lie in a mixture's θ."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import Parameter
from seesjax.extend import spread


@dataclasses.dataclass(frozen=True)
class TypeLayout:
    """θ holds each type's own parameters, then the common ones, then the shares' coefficients."""

    inner: tuple[Parameter, ...]
    """The scalar parameters of the model that is mixed."""
    varying: tuple[str, ...]
    types: int
    terms: tuple[str, ...]
    """Those of the shares' formula."""

    @property
    def own(self) -> np.ndarray:
        """The positions in `inner` of the parameters that vary. A vector varies whole."""
        names = [each.name for each in self.inner]
        found = [spread({name: 0.0}, names, "varying") for name in self.varying]
        return np.array([names.index(n) for n in dict.fromkeys(n for each in found for n in each)])

    @property
    def common(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.inner)), self.own)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        numbers, own = range(1, self.types + 1), [self.inner[j] for j in self.own]
        return (
            *(dataclasses.replace(p, name=f"type{k}:{p.name}") for k in numbers for p in own),
            *(self.inner[j] for j in self.common),
            *(Parameter(f"share{k}:{term}") for k in numbers[1:] for term in self.terms),
        )

    @property
    def positions(self) -> np.ndarray:
        """Where in θ each type finds each of `inner`, shape (types, parameters)."""
        table, own = np.empty((self.types, len(self.inner)), dtype=int), self.own
        table[:, own] = np.arange(self.types * len(own)).reshape(self.types, -1)
        table[:, self.common] = self.types * len(own) + np.arange(len(self.common))
        return table

    def split(self, theta: Array) -> tuple[Array, Array]:
        """A row for each type: its parameters, and its shares' coefficients, 0 for the first."""
        positions = self.positions
        coefficients = theta[positions.max() + 1 :].reshape(self.types - 1, len(self.terms))
        return theta[positions], jnp.pad(coefficients, ((1, 0), (0, 0)))

    def join(self, by_type: Array, coefficients: Array) -> Array:
        """The inverse of `split`. The coefficients may be measured against any type."""
        parts = by_type[:, self.own], by_type[0, self.common], coefficients[1:] - coefficients[:1]
        return jnp.concatenate([part.ravel() for part in parts])
