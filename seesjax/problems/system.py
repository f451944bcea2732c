"""A model on its data, as functions of the exact p.

Here p is a stack of blocks, shape (blocks, size), that Ψ treats independently: a block for each
row of a separable model, and a single block for a finite one.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import Data, FiniteModel, Model, SeparableModel, defines
from seesjax.core.parameters import Theta
from seesjax.core.solution import Fitted
from seesjax.errors import ModelError
from seesjax.solvers import linalg, roots
from seesjax.solvers.newton import Outcome


class System(abc.ABC):
    """The likelihood and the equilibrium condition of a separable or finite model."""

    model: Any
    data: Data
    weights: Array
    shape: tuple[int, ...]
    """The shape of one block, as the model sees it."""

    @abc.abstractmethod
    def row_logliks(self, p: Array, theta: Array) -> Array:
        """The log-likelihood of each row of the data."""

    @abc.abstractmethod
    def loglik(self, p: Array, theta: Array) -> Array:
        """ℓ(p, θ)."""

    @abc.abstractmethod
    def guess(self, theta: Array) -> Array:
        """Where the search for p starts."""

    @abc.abstractmethod
    def unstack(self, p: Array) -> Array:
        """p as a user sees it: by row, or as the model's table."""

    @abc.abstractmethod
    def _each_block(self, function: Callable[..., Any], p: Array) -> Any:
        """Stack `function(block, *row)` over the blocks."""

    def named(self, theta: Array) -> Theta:
        return Theta(theta, self.model.names)

    def psi(self, p: Array, theta: Array) -> Array:
        """Ψ(p, θ)."""
        return self._each_block(self._on_block(self.model.psi, theta), p)

    def residual(self, p: Array, theta: Array) -> Array:
        """What the penalty squares."""
        return self._each_block(self._on_block(self.model.residual, theta), p)

    def condition(self, p: Array, theta: Array) -> Array:
        """What an exact solve sets to zero."""
        return self._each_block(self._block_condition(theta), p)

    def linearise(self, p: Array, theta: Array) -> tuple[Array, linalg.Factor]:
        """The condition, and the factor of its Jacobian in p."""
        condition = self._block_condition(theta)
        return self._each_block(lambda x, *row: roots.linearise(lambda x: condition(x, *row), x), p)

    def solve(self, p: Array, theta: Array) -> Outcome:
        """The equilibrium nearest `p`, with a status for each block."""
        condition = self._block_condition(theta)
        return self._each_block(lambda x, *row: roots.find_root(lambda x: condition(x, *row), x), p)

    def fitted(self, p: Array, theta: Array, inputs: Array | None = None) -> Fitted:
        return Fitted(self.unstack(p), self.unstack(self.residual(p, theta)), inputs)

    def _block_condition(self, theta: Array) -> Callable[..., Array]:
        # A model's own residual suits the penalty, but p − Ψ is the better scaled for Newton.
        if not defines(self.model, "psi"):
            return self._on_block(self.model.residual, theta)
        psi = self._on_block(self.model.psi, theta)
        return lambda block, *row: block - psi(block, *row)

    def _on_block(self, method: Callable[..., Array], theta: Array) -> Callable[..., Array]:
        named = self.named(theta)
        return lambda block, *row: jnp.ravel(method(block.reshape(self.shape), named, *row))


class SeparableSystem(System):
    def __init__(self, model: SeparableModel, data: Data, weights: Array) -> None:
        self.model, self.data, self.weights = model, data, weights
        theta = jax.ShapeDtypeStruct((len(model.names),), float)
        self.shape = jax.eval_shape(lambda theta: self.by_row(model.guess, theta), theta).shape[1:]

    def by_row(self, method: Callable[..., Any], theta: Array) -> Array:
        """Stack `method(theta, row)` over the rows."""
        named = self.named(theta)
        return jax.vmap(lambda row: jnp.asarray(method(named, row), dtype=float))(self.data)

    def row_logliks(self, p: Array, theta: Array) -> Array:
        return self._each_block(self._on_block(self.model.loglik, theta), p)[:, 0]

    def loglik(self, p: Array, theta: Array) -> Array:
        return jnp.sum(self.weights * self.row_logliks(p, theta))

    def guess(self, theta: Array) -> Array:
        guess = self.by_row(self.model.guess, theta)
        return guess.reshape(len(guess), -1)

    def unstack(self, p: Array) -> Array:
        return p.reshape(len(p), *self.shape)

    def _each_block(self, function: Callable[..., Any], p: Array) -> Any:
        return jax.vmap(function)(p, self.data)


class FiniteSystem(System):
    def __init__(self, model: FiniteModel, data: Data, weights: Array) -> None:
        self.model, self.data, self.weights = model, data, weights
        theta = jax.ShapeDtypeStruct((len(model.names),), float)
        self.shape = jax.eval_shape(lambda theta: model.guess(self.named(theta)), theta).shape
        self._tally = model.tally(data, weights) if data else (data, weights)

    def row_logliks(self, p: Array, theta: Array) -> Array:
        return self._logliks(p, theta, self.data)

    def loglik(self, p: Array, theta: Array) -> Array:
        rows, counts = self._tally
        return jnp.sum(counts * self._logliks(p, theta, rows))

    def guess(self, theta: Array) -> Array:
        # With several equilibria, the data choose the branch.
        if self.data and defines(self.model, "frequencies"):
            table = self.model.frequencies(self.data, self.weights)
        else:
            table = self.model.guess(self.named(theta))
        return jnp.asarray(table, dtype=float).reshape(1, -1)

    def unstack(self, p: Array) -> Array:
        return p.reshape(self.shape)

    def _logliks(self, p: Array, theta: Array, rows: Data) -> Array:
        table, named = self.unstack(p), self.named(theta)
        return jax.vmap(lambda row: self.model.loglik(table, named, row))(rows)

    def _each_block(self, function: Callable[..., Any], p: Array) -> Any:
        return jax.tree.map(lambda x: x[None], function(p[0]))


def system_of(model: Model, data: Data, weights: Array | None = None) -> System:
    """The exact system. A finite model takes empty `data` when only Ψ is wanted."""
    weights = unit_weights(data) if weights is None else weights
    if isinstance(model, SeparableModel):
        return SeparableSystem(model, data, weights)
    if isinstance(model, FiniteModel):
        return FiniteSystem(model, data, weights)
    raise ModelError(
        f"{type(model).__name__} has a continuous state, so its equilibrium has no exact finite "
        "form. Use SEES or AMLE, which need only a sieve."
    )


def unit_weights(data: Data) -> Array:
    """A weight of 1 for each row."""
    return jnp.ones(len(jax.tree.leaves(data)[0]) if data else 0)
