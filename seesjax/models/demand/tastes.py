"""Which coefficients differ among agents, and the parameters that say how."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

# At the start, each random term spreads utility by this standard deviation.
FIRST_SPREAD = 0.5


@dataclasses.dataclass(frozen=True)
class Tastes:
    """The `random` terms have a node each, and `interactions` pair a term with a demographic."""

    random: tuple[str, ...]
    interactions: tuple[tuple[str, str], ...]
    correlated: bool
    lognormal: tuple[str, ...]

    @property
    def terms(self) -> list[str]:
        return list(dict.fromkeys([*self.random, *(term for term, _ in self.interactions)]))

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self._loadings()]

    @property
    def diagonal(self) -> np.ndarray:
        """Where each random term's own σ is among the parameters."""
        return np.array([self.names.index(f"sigma:{term}") for term in self.random], dtype=int)

    def of(self, values: Array, traits: Array) -> Array:
        """Each agent's part of each coefficient: (terms, agents)."""
        if not self.names:
            return jnp.zeros((0, len(traits)))
        _, terms, sources = map(np.array, zip(*self._loadings(), strict=True))
        read = jnp.where(sources[:, None] < 0, 1.0, traits.T[sources])
        sums = (values[None] * np.eye(len(self.terms))[:, terms]) @ read
        if not self.lognormal:
            return sums
        in_logs = np.isin(self.terms, self.lognormal)[:, None]
        return jnp.where(in_logs, jnp.exp(jnp.where(in_logs, sums, 0.0)), sums)

    def start(self, spreads: Array) -> Array:
        """A modest spread in each random term, whose column has this standard deviation."""
        values = dict.fromkeys(self.names, jnp.zeros(()))
        for term, spread in zip(self.random, spreads, strict=True):
            if term in self.lognormal:
                values[f"mu:{term}"], spread = -jnp.log(spread), 1.0
            values[f"sigma:{term}"] = FIRST_SPREAD / spread
        return jnp.array(list(values.values()))

    def signs(self) -> np.ndarray:
        """A row for each node, with −1 for the parameters that multiply it."""
        sources = np.array([source for _, _, source in self._loadings()])
        return np.where(sources[None] == np.arange(len(self.random))[:, None], -1.0, 1.0)

    def _loadings(self) -> Iterator[tuple[str, int, int]]:
        """Each parameter's name, its term, and the trait that it multiplies, or −1 for 1."""
        for k, term in enumerate(self.random):
            yield from (
                (f"sigma:{term}:{self.random[j]}", k, j) for j in range(k * self.correlated)
            )
            yield f"sigma:{term}", k, k
        for j, (term, name) in enumerate(self.interactions, len(self.random)):
            yield f"pi:{term}:{name}", self.terms.index(term), j
        yield from ((f"mu:{term}", self.terms.index(term), -1) for term in self.lognormal)
