"""A basis for a table over finite states."""

import math

import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.bases import Domain, closest_coefficients, roughness_matrix
from seesjax.kinds.equations import Equations
from seesjax.kinds.finite.system import FiniteSystem
from seesjax.model.solution import Fitted
from seesjax.sieves import Basis


class FiniteBasis(Equations):
    """Each column of the table is its own function of the states' coordinates."""

    def __init__(self, system: FiniteSystem, sieve: Basis) -> None:
        self.model, self.data, self.criterion = system.model, system.data, system.criterion
        self._system, self._sieve, inputs = system, sieve, system.coordinates()
        self._points = Domain.of(self.model.domain(), inputs).to_unit(inputs)
        self._basis = sieve.basis(*self._points.T)
        self.roughness = roughness_matrix(sieve, inputs.shape[1], math.prod(system.shape[1:]))

    @kernel
    def guess(self, theta: Array) -> Array:
        return closest_coefficients(self._sieve, self._points, self._system.guess(theta))

    def loglik(self, beta: Array, theta: Array, respond: bool = False) -> Array:
        return self._system.loglik(self._table(beta), theta, respond)

    def terms(self, beta: Array, theta: Array, respond: bool = False) -> Array:
        return self._system.terms(self._table(beta), theta, respond)

    def condition(self, beta: Array, theta: Array) -> Array:
        return self._system.condition(self._table(beta), theta)

    def fitted(self, beta: Array, theta: Array) -> Fitted:
        return self._system.fitted(self._table(beta), theta)

    def _table(self, beta: Array) -> Array:
        return jnp.reshape(self._basis @ beta.reshape(-1, self._basis.shape[1]).T, (1, -1))
