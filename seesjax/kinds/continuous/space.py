"""The functions and scalars that a block of β stands for, and how far they are from equilibrium."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax._jax.forms import Kernels
from seesjax.kinds.bases import Domain, closest_coefficients, roughness_matrix
from seesjax.model.base import Data, Row
from seesjax.model.continuous import (
    ContinuousModel,
    Function,
    first_guess,
    first_scalars,
    group_table,
    stand_in,
    state_dimensions,
)
from seesjax.model.parameters import Theta
from seesjax.sieves import Basis, Shaped
from seesjax.sieves.adaptive import AdaptiveSpline
from seesjax.sieves.points import Rule


class Space(Kernels):
    """β has a block for each group: the coefficients of each element of p, and then the scalars."""

    def __init__(self, model: ContinuousModel, sieve: Basis) -> None:
        self.model, self.sieve, self.dimensions = model, sieve, state_dimensions(model)
        self._linear = sieve.sieve if isinstance(sieve, Shaped) else sieve
        self._domain = Domain.of(model.domain(), jnp.zeros((1, self.dimensions)))
        self.groups = group_table(model)
        self.blocks = len(next(iter(self.groups.values()), [None]))

        def example(theta: Array) -> tuple[Array, dict[str, Array]]:
            named = self.named(theta)
            p = stand_in(model, named)
            return p(jnp.zeros(self.dimensions)), first_scalars(model, named, p.group)

        guess, scalars = jax.eval_shape(example, jnp.zeros(len(model.names)))
        self.shape, self._scalars = guess.shape, tuple(scalars)
        self._coefficients = math.prod(self.shape) * sieve.count(self.dimensions)
        self.size = self._coefficients + len(self._scalars)

    def named(self, theta: Array) -> Theta:
        return Theta(theta, self.model.names)

    def place(self, rule: Rule) -> tuple[Array, Array]:
        """The rule's states, and their masses."""
        nodes, masses = rule.place(self.sieve, self.dimensions)
        if isinstance(self.sieve, AdaptiveSpline):
            return self._domain.from_unit(self.sieve.following_knots(nodes)), jnp.asarray(masses)
        # Left as constants, the points would be put through the sieve slowly while compiling.
        return lax.optimization_barrier(self._domain.from_unit(nodes)), jnp.asarray(masses)

    def scattered(self, count: int) -> Array:
        """States that fill the domain evenly, and lie on no rule's points: Kronecker's sequence."""
        ratio = 2.0
        for _ in range(50):
            ratio = (1 + ratio) ** (1 / (self.dimensions + 1))
        steps = np.outer(np.arange(count), ratio ** -np.arange(1.0, self.dimensions + 1))
        return lax.optimization_barrier(self._domain.from_unit((0.5 + steps) % 1))

    def to_unit(self, states: Array) -> Array:
        return self._domain.to_unit(states)

    def basis(self, states: Array) -> Array:
        """The sieve's functions at states whose last axis holds their coordinates."""
        return self._linear.basis(*jnp.unstack(self.to_unit(states), axis=-1))

    def roughness(self) -> Array:
        matrix = roughness_matrix(self.sieve, self.dimensions, math.prod(self.shape))
        return jnp.pad(matrix, (0, len(self._scalars)))

    def function(self, block: Array, group: Row) -> Function:
        """One group's p, as the model reads it."""
        coefficients = block[: self._coefficients].reshape(math.prod(self.shape), -1)
        if isinstance(self.sieve, Shaped):
            coefficients = self.sieve.coefficients(coefficients, self.dimensions)

        def read(state: Array) -> Array:
            return (coefficients @ self.basis(state.reshape(self.dimensions))).reshape(self.shape)

        scalars = {name: block[self._coefficients + k] for k, name in enumerate(self._scalars)}
        return Function(read, scalars, group)

    def in_group(self, beta: Array, index: Array) -> Function:
        return self.function(beta[index], {name: x[index] for name, x in self.groups.items()})

    def whole(self, beta: Array) -> Function:
        """p as simulation and prediction read it."""
        first = self.function(beta[0], {})
        if not self.groups:
            return first
        return Function(first, by_row=lambda row: self.in_group(beta, self.index(row)))

    def index(self, row: Row) -> Array:
        return jnp.asarray(self.model.group(row)).astype(int)

    def over_groups(self, function: Callable[[Function], Array], beta: Array) -> Array:
        """`function(p)` in each group, stacked."""
        if not self.groups:
            return function(self.function(beta[0], {}))[None]
        return jax.vmap(lambda block, group: function(self.function(block, group)))(
            beta, self.groups
        )

    def residuals(self, p: Function, theta: Array, states: Array, masses: Array) -> Array:
        """One group's weighted residuals. A boundary condition weighs as much as all the states."""
        named = self.named(theta)
        inside = jax.vmap(lambda state: jnp.ravel(self.model.residual(p, named, state)))(states)
        inside = jnp.ravel(jnp.sqrt(masses)[:, None] * inside)
        if not self.model.defines("boundary"):
            return inside
        ends = jnp.ravel(jnp.asarray(self.model.boundary(p, named)))
        return jnp.concatenate([inside, jnp.sqrt(masses.sum()) * ends])

    def guess(self, theta: Array, states: Array) -> Array:
        """The model's guess of p, shaped (states, groups, ...)."""
        named = self.named(theta)

        def in_group(group: Data) -> Array:
            return jax.vmap(lambda state: first_guess(self.model, named, state, group))(states)

        return jax.vmap(in_group, out_axes=1, axis_size=self.blocks)(self.groups)

    def coefficients(self, states: Array, values: Array) -> Array:
        """Those of the functions closest to `values` at `states`, in one row."""
        return closest_coefficients(self._linear, self.to_unit(states), values)

    def closest(self, theta: Array, states: Array, values: Array) -> Array:
        """The β closest to `values` at `states`, with the model's guesses of the scalars."""
        beta = self.coefficients(states, values)
        if isinstance(self.sieve, Shaped):
            rows = beta.reshape(-1, self.sieve.count(self.dimensions))
            beta = self.sieve.unknowns(rows, self.dimensions)
        named = self.named(theta)
        scalars = jax.vmap(
            lambda group: first_scalars(self.model, named, group), axis_size=self.blocks
        )(self.groups)
        return jnp.column_stack([beta.reshape(self.blocks, -1), *scalars.values()])
