"""The exact equations of a finite model: one block."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import kernel
from seesjax.kinds.solvable import MOST_DENSE
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.finite import FiniteModel
from seesjax.model.parameters import Theta
from seesjax.numerics.krylov import search_for


@from_shapes
def shape_of(model: FiniteModel) -> tuple[int, ...]:
    """That of the model's table."""
    theta = jax.ShapeDtypeStruct((len(model.names),), float)
    return jax.eval_shape(lambda theta: model.guess(Theta(theta, model.names)), theta).shape


class FiniteSystem(System):
    def __init__(self, model: FiniteModel, data: Data, criterion: Criterion) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        self.shape = shape_of(model)
        size = math.prod(self.shape)
        self.search = search_for(size) if size > MOST_DENSE else None
        tallies = data and criterion.adds_rows(model)
        self._tally = model.tally(data, criterion.weights) if tallies else None

    def terms(self, p: Array, theta: Array, respond: bool = False) -> Array:
        if not self.criterion.reads_rows:
            return self.criterion.simulate(self.model, self.unstack(p), theta)
        by_row = self._by_row(self.psi(p, theta) if respond else p, theta, self.data)
        return self.criterion.terms(self.model, self.data, theta, by_row)

    def loglik(self, p: Array, theta: Array, respond: bool = False) -> Array:
        if self._tally is None:
            return super().loglik(p, theta, respond)
        rows, counts = self._tally
        return jnp.sum(counts * self._by_row(self.psi(p, theta) if respond else p, theta, rows))

    @kernel
    def guess(self, theta: Array) -> Array:
        # With several equilibria, the data choose the branch.
        if self.data and self.model.defines("frequencies"):
            table = self.model.frequencies(self.data, self.criterion.weights)
        else:
            table = self.model.guess(self.named(theta))
        return jnp.asarray(table, dtype=float).reshape(1, -1)

    def unstack(self, p: Array) -> Array:
        return p.reshape(self.shape)

    def _by_row(self, p: Array, theta: Array, rows: Data) -> Array:
        table, named = self.unstack(p), self.named(theta)
        score = self.criterion.scorer(self.model)
        return jax.vmap(lambda row: score(table, named, row))(rows)

    def coordinates(self) -> Array:
        inputs = self.model.sieve_inputs()
        inputs = jnp.arange(self.shape[0]) if inputs is None else jnp.asarray(inputs)
        return inputs.astype(float).reshape(self.shape[0], -1)

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        return method(self.unstack(p), self.named(theta)).reshape(1, -1)
