"""How a mixture stacks its types' equilibria, for each kind of model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from seesjax.core.finite import FiniteModel
from seesjax.core.model import Data, Row
from seesjax.core.parameters import Theta
from seesjax.core.separable import SeparableModel
from seesjax.models.mixture.mixture import Mixture
from seesjax.sieves import Sieve, Table


class SeparableMixture(Mixture, SeparableModel):
    """A row's p has the types on its first axis."""

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        return self._each(lambda p, theta: self.model.psi(p, theta, row), p, theta)

    def residual(self, p: Array, theta: Theta, row: Row) -> Array:
        return self._each(lambda p, theta: self.model.residual(p, theta, row), p, theta)

    def guess(self, theta: Theta, row: Row) -> Array:
        return self._each(lambda _, theta: self.model.guess(theta, row), None, theta)

    def draw_covariates(self, key: Array, n: int) -> Data:
        return self.model.draw_covariates(key, n)

    def sieve(self) -> Sieve:
        # A basis would need every type's inputs at once.
        return Table()

    def sieve_inputs(self, theta: Theta, row: Row) -> Array:
        inputs = self._each(lambda _, theta: self.model.sieve_inputs(theta, row), None, theta)
        return inputs.ravel() if self.model.defines("sieve_inputs") else inputs[0]

    def domain(self) -> None:
        return None

    def offset(self, theta: Theta, row: Row) -> Array | None:
        return self._each(lambda _, theta: self.model.offset(theta, row), None, theta)

    def _of_type(self, p: Array, number: Array, rows: bool) -> Array:
        return p[:, number] if rows else p[number]


class FiniteMixture(Mixture, FiniteModel):
    """The table has the types on its second axis, so that each has its own functions in a sieve."""

    def psi(self, p: Array, theta: Theta) -> Array:
        return self._each(self.model.psi, p, theta).swapaxes(0, 1)

    def residual(self, p: Array, theta: Theta) -> Array:
        return self._each(self.model.residual, p, theta).swapaxes(0, 1)

    def solve_exactly(self, theta: Theta) -> Array:
        return self._each(lambda _, own: self.model.solve_exactly(own), None, theta).swapaxes(0, 1)

    def guess(self, theta: Theta) -> Array:
        return self._each(lambda _, own: self.model.guess(own), None, theta).swapaxes(0, 1)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Those of all the types together, which serve only as a place to start."""
        return jnp.stack([self.model.frequencies(data, weights)] * self.types, axis=1)

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        return self._draw_pooled(self.model.draw_states, key, n, p, theta)

    def sieve_inputs(self) -> Any:
        return self.model.sieve_inputs()

    def _of_type(self, p: Array, number: Array, rows: bool) -> Array:
        return p[:, number]
