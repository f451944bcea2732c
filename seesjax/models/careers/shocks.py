"""The shocks of one period, and what each choice is worth before they are seen."""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

CLOSED = -1e60
"""The worth of a choice that may not be made. Unlike −∞, it leaves every derivative finite."""

# The trace of the correlations' inverse, less its size. One pair reaches this at ±0.953. Beyond it
# the integrands become steps, and a search would climb the quadrature's error.
_MOST_INFLATION = 20.0


class Prospects(NamedTuple):
    """Job j is worth exp(`log_wages`[j] + shock) + `rest`[j], and any other choice `rest` + shock.

    The choices run along the first axis, with the jobs first. `rest` includes the future.
    """

    log_wages: Array
    rest: Array

    def worth(self, choice: int, shock: Array) -> Array:
        is_job = choice < len(self.log_wages)
        return self.rest[choice] + (jnp.exp(self.log_wages[choice] + shock) if is_job else shock)


@dataclasses.dataclass(frozen=True)
class Shocks:
    """Their `spread` is a vector: each standard deviation, and then each pair's correlation."""

    choices: int
    jobs: int
    correlated: tuple[int, ...]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(self.correlated, 2))

    def barrier(self, spread: Array) -> Array:
        """0 unless the correlations leave some shock with hardly any variance of its own."""
        if not self.pairs:
            return jnp.zeros(())
        root = self.root(spread.at[: self.choices].set(1.0), np.arange(self.choices))
        inverse: list[Array] = []
        for j, unit in enumerate(jnp.eye(self.choices)):
            inverse.append((unit - sum(root[j, k] * inverse[k] for k in range(j))) / root[j, j])
        inflation = jnp.sum(jnp.stack(inverse) ** 2) - self.choices
        return 100 * jnp.maximum(inflation / _MOST_INFLATION - 1, 0) ** 3

    def root(self, spread: Array, order: np.ndarray) -> Array:
        """The Cholesky root of the covariance, with the choices in an `order` on its last axis.

        It holds NaN if the correlations contradict each other.
        """
        size, scale = self.choices, spread[order]
        if not self.pairs:
            return scale[..., None] * np.eye(size)
        places = np.eye(size, dtype=int)
        for number, pair in enumerate(self.pairs):
            places[pair] = places[pair[::-1]] = 2 + number
        entries = jnp.append(np.arange(2.0), spread[size:])
        left, columns = entries[places[order[..., None], order[..., None, :]]], []
        for j in range(size):
            columns.append(left[..., j] / jnp.sqrt(left[..., j, j, None]) * (np.arange(size) >= j))
            left = left - columns[j][..., None] * columns[j][..., None, :]
        return scale[..., None] * jnp.stack(columns, axis=-1)
