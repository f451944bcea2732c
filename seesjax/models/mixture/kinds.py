"""How a mixture stacks its types' equilibria, for each kind of model."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import ContinuousModel, FiniteModel, SeparableModel
from seesjax.extend import Data, Function, Row, Theta, state_dimensions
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

    def at_resolution(self, level: int, data: Data) -> Any:
        model = self.model.at_resolution(level, data)
        return None if model is None else self._replace(model=model)

    def reach(self, theta: Theta, data: Data, weights: Array) -> Array:
        by_type = self._each(lambda _, own: self.model.reach(own, data, weights), None, theta)
        return self._layout.join(by_type, self._reach_of_shares(data, weights))

    def barrier(self, theta: Theta) -> Array:
        return self._each(lambda _, own: self.model.barrier(own), None, theta).mean()

    def notes_on(self, result: Any) -> Iterable[str]:
        """A model with a barrier says here that the estimate has met it."""
        return self.model.notes_on(result) if self.defines("barrier") else ()

    def long_run(self, p: Array, theta: Theta, data: Data, weights: Array) -> Row:
        def mean(p: Array, theta: Theta, weights: Array) -> Row:
            return OrderedDict(self.model.long_run(p, theta, data, weights))

        return self.average(mean, p, theta, data, weights)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Those of all the types together, which serve only as a place to start."""
        return jnp.stack([self.model.frequencies(data, weights)] * self.types, axis=1)

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        return self._draw_pooled(self.model.draw_states, key, n, p, theta)

    def sieve(self) -> Sieve:
        # Rows cannot be tallied, so each coefficient of a basis would cost a pass over them all.
        return Table()

    def sieve_inputs(self) -> Any:
        return self.model.sieve_inputs()

    def _of_type(self, p: Array, number: Array, rows: bool) -> Array:
        return p[:, number]


class ContinuousMixture(Mixture, ContinuousModel):
    """The function's value has the types on its first axis, and each type has its own scalars."""

    def domain(self) -> tuple[Array, Array]:
        # The limits' length is what tells the engine the state's dimension.
        zeros = np.zeros(state_dimensions(self.model))
        lower, upper = self.model.domain()
        return jnp.asarray(lower) + zeros, jnp.asarray(upper) + zeros

    def state(self, row: Row) -> Array:
        return self.model.state(row)

    def psi(self, p: Function, theta: Theta, state: Array) -> Array:
        return self._each(lambda p, theta: self.model.psi(p, theta, state), p, theta)

    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        return self._each(lambda p, theta: self.model.residual(p, theta, state), p, theta)

    def boundary(self, p: Function, theta: Theta) -> Array:
        return self._each(lambda p, own: jnp.asarray(self.model.boundary(p, own)), p, theta).ravel()

    def guess(self, theta: Theta, state: Array, *group: Row) -> Array:
        return self._each(
            lambda _, own: jnp.asarray(self.model.guess(own, state, *group)), None, theta
        )

    def scalars(self, theta: Theta, *group: Row) -> dict[str, Array]:
        found = self._each(lambda _, own: self.model.scalars(own, *group), None, theta)
        return {f"type{k + 1}:{name}": found[name][k] for name in found for k in range(self.types)}

    def groups(self) -> Data:
        return self.model.groups()

    def group(self, row: Row) -> Array:
        return self.model.group(row)

    def sieve(self) -> Sieve:
        return self.model.sieve()

    def draw_states(self, key: Array, n: int, p: Function, theta: Theta) -> Data:
        return self._draw_pooled(self.model.draw_states, key, n, p, theta)

    def _of_type(self, p: Function, number: Array, rows: bool) -> "_OneType":
        return _OneType(p, number, self.types)


@dataclasses.dataclass(frozen=True)
class _OneType:
    """One type's part of a mixture's `Function`, which the model reads as it would its own."""

    whole: Function
    number: Array
    types: int

    def __call__(self, state: Array) -> Array:
        return self.whole(state)[self.number]

    def __getitem__(self, name: str) -> Array:
        return jnp.stack([self.whole[f"type{k + 1}:{name}"] for k in range(self.types)])[
            self.number
        ]

    @property
    def group(self) -> Row:
        return self.whole.group

    def derivative(self, state: Array, order: int = 1) -> Array:
        return self.whole.derivative(state, order)[self.number]

    def of(self, row: Row) -> "_OneType":
        return dataclasses.replace(self, whole=self.whole.of(row))
