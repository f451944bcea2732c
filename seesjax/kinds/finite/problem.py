"""SEES for a table over finite states."""

import math

import jax.numpy as jnp
from jax import Array

from seesjax.kinds.coupled import CoupledProblem, project
from seesjax.kinds.finite.system import FiniteSystem
from seesjax.kinds.problem import (
    Domain,
    Values,
    roughness_matrix,
)
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.finite import FiniteModel
from seesjax.model.solution import Fitted
from seesjax.sieves import Basis, Sieve


class FiniteProblem(CoupledProblem):
    """Each column of the table is its own function of the states' coordinates."""

    def __init__(self, model: FiniteModel, data: Data, criterion: Criterion, sieve: Sieve) -> None:
        self.criterion, self._sieve = criterion, sieve
        self._system = FiniteSystem(model, data, criterion)
        states, *rest = self._system.shape
        inputs = model.sieve_inputs()
        inputs = jnp.arange(states) if inputs is None else jnp.asarray(inputs)
        self._inputs = inputs.astype(float).reshape(states, -1)
        self._points = Domain.of(model.domain(), self._inputs).to_unit(self._inputs)
        self._basis = sieve.basis(*self._points.T) if isinstance(sieve, Basis) else None
        self.roughness_matrix = roughness_matrix(sieve, self._inputs.shape[1], math.prod(rest))

    def start(self, theta: Array) -> Array:
        guess = self._system.guess(theta)
        return (
            project(self._sieve, self._points, guess) if isinstance(self._sieve, Basis) else guess
        )

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.loglik(self._table(values, theta, respond), theta)

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self._system.terms(self._table(values, theta, respond), theta)

    def residuals(self, values: Values, theta: Array) -> Array:
        return self._system.residual(self._table(values, theta), theta)

    def fitted(self, values: Values, theta: Array) -> Fitted:
        return self._system.fitted(self._table(values, theta), theta, self._inputs)

    def _table(self, beta: Array, theta: Array, respond: bool = False) -> Array:
        p = beta
        if self._basis is not None:
            p = (self._basis @ beta.reshape(-1, self._basis.shape[1]).T).reshape(1, -1)
        return self._system.psi(p, theta) if respond else p
