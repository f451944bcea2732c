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
from seesjax.problems.rows import Rows
from seesjax.solvers import linalg
from seesjax.solvers.roots import Roots, find_many_roots, find_root, linearise


class Equations(abc.ABC):
    """A likelihood, and a square system of equations for p."""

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
    def condition(self, p: Array, theta: Array) -> Array:
        """What a solve sets to zero."""

    @abc.abstractmethod
    def solve(self, p: Array, theta: Array) -> Roots:
        """The solution nearest `p`."""

    @abc.abstractmethod
    def guess(self, theta: Array) -> Array:
        """Where the search for p starts."""

    @abc.abstractmethod
    def unstack(self, p: Array) -> Array:
        """p as a user sees it: by row, or as the model's table."""

    def named(self, theta: Array) -> Theta:
        return Theta(theta, self.model.names)


class System(Equations):
    """The equations of a separable or finite model, whose p is exact."""

    @abc.abstractmethod
    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        """One of the model's functions of p, in every block."""

    def psi(self, p: Array, theta: Array) -> Array:
        """Ψ(p, θ)."""
        return self._apply(self.model.psi, p, theta)

    def condition(self, p: Array, theta: Array) -> Array:
        return self._apply(self._gap, p, theta)

    def linearise(self, p: Array, theta: Array) -> tuple[Array, linalg.Factor]:
        """The condition, and the factor of its Jacobian in p."""
        return linearise(lambda p: self.condition(p, theta), p)

    def fitted(self, p: Array, theta: Array, inputs: Array | None = None) -> Fitted:
        return Fitted(self.unstack(p), self.unstack(self.residual(p, theta)), inputs)

    def residual(self, p: Array, theta: Array) -> Array:
        """What the penalty squares."""
        return self._apply(self.model.residual, p, theta)

    def _gap(self, p: Array, *rest: Any) -> Array:
        # A model's own residual suits the penalty, but p − Ψ is the better scaled for Newton.
        if defines(self.model, "psi"):
            return p - self.model.psi(p, *rest)
        return self.model.residual(p, *rest)


class SeparableSystem(System):
    def __init__(self, model: SeparableModel, data: Data, weights: Array) -> None:
        self.model, self.data, self.weights = model, data, weights
        self._rows = Rows(model, data)
        self.shape = self._rows.shape

    def row_logliks(self, p: Array, theta: Array) -> Array:
        return self._rows.at(self.model.loglik, p.T, theta)[0]

    def loglik(self, p: Array, theta: Array) -> Array:
        return self.row_logliks(p, theta) @ self.weights

    def solve(self, p: Array, theta: Array) -> Roots:
        # Only a fixed-point map can be iterated, should Newton's method be stuck.
        return find_many_roots(lambda p: self.condition(p, theta), p, defines(self.model, "psi"))

    def guess(self, theta: Array) -> Array:
        return self._rows.of(self.model.guess, theta).reshape(self._rows.size, -1).T

    def unstack(self, p: Array) -> Array:
        return p.reshape(len(p), *self.shape)

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        return self._rows.at(method, p.T, theta).T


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

    def solve(self, p: Array, theta: Array) -> Roots:
        return find_root(lambda p: self.condition(p, theta), p)

    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        return method(self.unstack(p), self.named(theta)).reshape(1, -1)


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
