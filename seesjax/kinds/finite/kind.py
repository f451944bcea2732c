"""A finite model as the engine sees it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import construct
from seesjax.kinds.direct import DirectProblem
from seesjax.kinds.equations import COSTLY, Cost, cost_of
from seesjax.kinds.finite.basis import FiniteBasis
from seesjax.kinds.finite.solved import SolvedSystem
from seesjax.kinds.finite.system import FiniteSystem, shape_of
from seesjax.kinds.kind import Kind
from seesjax.kinds.problem import Problem
from seesjax.kinds.solvable import MOST_DENSE
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.finite import FiniteModel
from seesjax.model.moments import Moments, has_moments
from seesjax.model.parameters import Theta
from seesjax.model.simulated import is_simulated
from seesjax.numerics.arrays import on_host, xp
from seesjax.numerics.krylov import search_for
from seesjax.sieves import Basis, PenaltyPoints, Sieve, Table

# With fewer unknowns, a dense Hessian takes about as many products as iterative solves do.
_FEW = 100


class Finite(Kind):
    name = "finite"
    model: FiniteModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        system = construct(FiniteSystem, self.model, data, criterion).for_penalty()
        if not isinstance(sieve, Basis):
            return DirectProblem(system)
        basis = construct(FiniteBasis, system, sieve)
        return DirectProblem(basis, basis.roughness)

    def system(self, data: Data, criterion: Criterion) -> System:
        if self.model.defines("solve_exactly"):
            return construct(SolvedSystem, self.model, data, criterion)
        system = construct(FiniteSystem, self.model, data, criterion)
        size = math.prod(system.shape)
        # Only the host can try iterating, and then think better of it.
        if on_host() and _FEW < size <= MOST_DENSE:
            costly = size * cost_of(system).of_equations > COSTLY / 4
            return system.replace(search=search_for(size)) if costly else system
        return system

    def extent(self, data: Data) -> tuple[int, int, int]:
        states, *rest = shape_of(self.model)
        coordinates = self.model.sieve_inputs()
        dimensions = 1 if coordinates is None else jnp.size(coordinates) // states
        return states, dimensions, math.prod(rest)

    def usable_guess(self, guess: Array, theta: Theta, data: Data) -> Array | None:
        return self._completed(guess, self.model.guess(theta))

    def has_coordinates(self) -> bool:
        return self.model.sieve_inputs() is not None

    def takes_limit(self, data: Data, sieve: Sieve) -> bool:
        # A finite ω needs the table's Hessian. That is cubic where the model's own solution is
        # linear, and takes a pass over the rows for each unknown where they cannot be tallied.
        costly = self.model.defines("solve_exactly") or self.model.defines("score_unit")
        return (costly or is_simulated(self.model)) and isinstance(sieve, Table)

    def is_large(self, data: Data, sieve: Sieve) -> bool:
        size = math.prod(shape_of(self.model))
        if not isinstance(sieve, Table) or size <= _FEW or self.takes_limit(data, sieve):
            return False
        return size > MOST_DENSE or (bool(data) and _cost(self.model, data).of_all(size) > COSTLY)

    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        system = self.system({}, unweighted({}))
        if isinstance(system, SolvedSystem):
            p = system.solution(theta)
            return system.unstack(p), xp.isfinite(p).all()
        p, found = system.root(theta, guess)
        return system.unstack(p), found[0]


@from_shapes
def _cost(model: FiniteModel, data: Data) -> Cost:
    weights = unweighted(data).weights
    criterion = Moments.of(model, data, weights) if has_moments(model) else unweighted(data)
    return cost_of(FiniteSystem(model.calibrate(data, weights), data, criterion))
