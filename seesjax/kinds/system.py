"""A separable or finite model on its data, as functions of the exact p.

Here p is a stack of blocks, shape (blocks, size), that Ψ treats independently: a block for each
row of a separable model, and a single block for a finite one.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

from jax import Array

from seesjax.kinds.solvable import Solvable
from seesjax.model.solution import Fitted


class System(Solvable):
    is_solved_for: bool = True
    """If not, the model has a solution of its own."""
    _by_residual: bool = False

    @abc.abstractmethod
    def _apply(self, method: Callable[..., Array], p: Array, theta: Array) -> Array:
        """One of the model's functions of p, in every block."""

    def for_penalty(self) -> Self:
        """The same, with the model's own residual as the condition."""
        differs = self.model.defines("psi") and self.model.defines("residual")
        return self.replace(_by_residual=True) if differs else self

    def psi(self, p: Array, theta: Array) -> Array:
        """Ψ(p, θ)."""
        return self._apply(self.model.psi, p, theta)

    def condition(self, p: Array, theta: Array) -> Array:
        return self._apply(self._gap, p, theta)

    def fitted(self, p: Array, theta: Array) -> Fitted:
        residual = self._apply(self.model.residual, p, theta)
        return Fitted(self.unstack(p), self.unstack(residual), self.coordinates())

    def coordinates(self) -> Array | None:
        """Where each element of p lies, for plots."""
        return None

    def _gap(self, p: Array, *rest: Any) -> Array:
        # A model's own residual suits the penalty, but p − Ψ is the better scaled for Newton.
        if self.model.defines("psi") and not self._by_residual:
            return p - self.model.psi(p, *rest)
        return self.model.residual(p, *rest)
