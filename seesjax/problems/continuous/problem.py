"""SEES for models whose unknown is a function of a continuous state."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.core.continuous import ContinuousModel, Function, state_dimensions
from seesjax.core.criteria import Criterion
from seesjax.core.model import Data
from seesjax.core.parameters import Theta
from seesjax.core.solution import Fitted
from seesjax.problems.coupled import CoupledProblem, project
from seesjax.problems.problem import Domain, Values, roughness_matrix
from seesjax.sieves import Basis, PenaltyPoints
from seesjax.sieves.points import Rule


class ContinuousProblem(CoupledProblem):
    """Each element of p is its own function of the state. `states` are the penalty points."""

    def __init__(
        self,
        model: ContinuousModel,
        data: Data,
        criterion: Criterion,
        sieve: Basis,
        points: PenaltyPoints,
    ) -> None:
        self.criterion, self._model, self._data, self._sieve = criterion, model, data, sieve
        dimensions = state_dimensions(model)
        self._domain = Domain.of(model.domain(), jnp.zeros((1, dimensions)))
        if isinstance(points, Rule):
            nodes, masses = points.place(sieve, dimensions)
            # Left as constants, the points would be put through the sieve slowly while compiling.
            self.states = lax.optimization_barrier(self._domain.from_unit(nodes))
            self._masses = jnp.asarray(masses)
        else:
            self.states = jax.vmap(model.state)(data).reshape(-1, dimensions)
            self._masses = jnp.ones_like(criterion.weights)
        self.shape = jax.eval_shape(self._guess, jnp.zeros(len(model.names))).shape[1:]
        self.roughness_matrix = roughness_matrix(sieve, dimensions, math.prod(self.shape))

    def function(self, beta: Array) -> Function:
        """p as the model reads it."""

        def p(state: Array) -> Array:
            basis = self.basis(jnp.reshape(state, self._domain.lower.shape))
            return (beta.reshape(-1, len(basis)) @ basis).reshape(self.shape)

        return p

    def basis(self, states: Array) -> Array:
        """The sieve's functions at states whose last axis holds their coordinates."""
        return self._sieve.basis(*jnp.unstack(self._domain.to_unit(states), axis=-1))

    def closest(self, states: Array, values: Array) -> Array:
        """The coefficients of the function that comes closest to `values` at `states`."""
        return project(self._sieve, self._domain.to_unit(states), values)

    def start(self, theta: Array) -> Array:
        return self.closest(self.states, self._guess(theta))

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        model, named, p = self._model, self._named(theta), self.function(values)
        read = (lambda state: model.psi(p, named, state)) if respond else p
        score = getattr(model, self.criterion.method)
        by_row = jax.vmap(lambda row: score(read, named, row))(self._data)
        return self.criterion.terms(model, self._data, theta, by_row)

    def residuals(self, values: Values, theta: Array) -> Array:
        residuals = self._residual(values, theta)
        return jnp.sqrt(self._masses)[:, None] * residuals.reshape(len(residuals), -1)

    def fitted(self, values: Values, theta: Array) -> Fitted:
        p = jax.vmap(self.function(values))(self.states)
        return Fitted(p, self._residual(values, theta), self.states)

    def _named(self, theta: Array) -> Theta:
        return Theta(theta, self._model.names)

    def _guess(self, theta: Array) -> Array:
        named = self._named(theta)
        return jax.vmap(lambda x: jnp.asarray(self._model.guess(named, x), float))(self.states)

    def _residual(self, beta: Array, theta: Array) -> Array:
        p, named = self.function(beta), self._named(theta)
        return jax.vmap(lambda state: self._model.residual(p, named, state))(self.states)
