"""A model on its data, as functions of the exact p.

Here p is a stack of blocks, shape (blocks, size), that Ψ treats independently: a block for each
row of a separable model, and a single block for a finite one.
"""

import abc
from collections.abc import Callable
from typing import Any

from jax import Array

from seesjax.model.base import Data
from seesjax.model.criteria import Criterion
from seesjax.model.parameters import Theta
from seesjax.model.solution import Fitted
from seesjax.numerics.implicit import Factor
from seesjax.numerics.krylov import Search
from seesjax.numerics.roots import Roots, linearise


class Equations(abc.ABC):
    """A likelihood, and a square system of equations for p."""

    model: Any
    data: Data
    criterion: Criterion
    shape: tuple[int, ...]
    """The shape of one block, as the model sees it."""
    search: Search | None = None
    """How to solve linear systems whose matrix is too large to form."""
    tolerance: float = 1e-12
    """The squared distance from the peak of ℓ, in standard errors, at which a search may stop."""

    @abc.abstractmethod
    def terms(self, p: Array, theta: Array) -> Array:
        """The criterion's terms, before weighting."""

    def loglik(self, p: Array, theta: Array) -> Array:
        """ℓ(p, θ)."""
        return self.criterion.total(self.terms(p, theta))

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

    def linearise(self, p: Array, theta: Array) -> tuple[Array, Factor]:
        """The condition, and the factor of its Jacobian in p."""
        return linearise(lambda p: self.condition(p, theta), p, self.search)

    def fitted(self, p: Array, theta: Array, inputs: Array | None = None) -> Fitted:
        return Fitted(self.unstack(p), self.unstack(self.residual(p, theta)), inputs)

    def residual(self, p: Array, theta: Array) -> Array:
        """What the penalty squares."""
        return self._apply(self.model.residual, p, theta)

    def _gap(self, p: Array, *rest: Any) -> Array:
        # A model's own residual suits the penalty, but p − Ψ is the better scaled for Newton.
        if self.model.defines("psi"):
            return p - self.model.psi(p, *rest)
        return self.model.residual(p, *rest)
