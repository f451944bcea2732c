"""Preconditioned conjugate gradients, for a Newton step whose Hessian is never formed.

JAX's and lineax's versions take the matrix to be positive definite. Far from an optimum a Hessian
is not, and the iteration must then stop at a direction that still leads uphill.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from seesjax.numerics.arrays import while_loop, xp
from seesjax.numerics.linalg import Solver


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array
    going: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class ConjugateGradients:
    """Solves `apply(x) = rhs` for a symmetric `apply`. Both have columns on their last axis.

    `tolerance` bounds the relative residual, in the preconditioner's norm.
    """

    apply: Callable[[Array], Array]
    preconditioner: Solver
    tolerance: float = 1e-9
    max_steps: int = 500

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        def dot(left: Array, right: Array) -> Array:
            return xp.sum(left * right, axis=tuple(range(rhs.ndim - 1)), keepdims=True)

        first = self.preconditioner.solve(rhs)
        size = dot(rhs, first)
        goal = self.tolerance**2 * size

        def iterate(state: _State) -> _State:
            image = self.apply(state.direction)
            bend = dot(state.direction, image)
            going = state.going & (bend > 0)
            length = xp.where(going, state.size / bend, 0.0)
            x = xp.where((state.steps == 0) & ~going, first, state.x + length * state.direction)
            residual = state.residual - length * image
            scaled = self.preconditioner.solve(residual)
            size = dot(residual, scaled)
            direction = scaled + xp.where(going, size / state.size, 0.0) * state.direction
            return _State(x, residual, direction, size, going & (size > goal), state.steps + 1)

        start = _State(0 * first, rhs, first, size, size > 0, xp.int64(0))
        unfinished = lambda state: xp.any(state.going) & (state.steps < self.max_steps)  # noqa: E731
        return while_loop(unfinished, iterate, start).x
