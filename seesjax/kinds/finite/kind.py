"""A finite model as the engine sees it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from seesjax.kinds.finite.problem import FiniteProblem
from seesjax.kinds.finite.solved import SolvedSystem
from seesjax.kinds.finite.system import FiniteSystem, layout_of
from seesjax.kinds.kind import Kind, differentiable_root
from seesjax.kinds.memory import require_memory_for_system
from seesjax.kinds.problem import Problem
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.finite import FiniteModel
from seesjax.sieves import PenaltyPoints, Sieve, Table

_MOST_AT_FINITE_OMEGA = 2000


class Finite(Kind):
    name = "finite"
    can_pad = True
    model: FiniteModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        if isinstance(sieve, Table):
            require_memory_for_system(self.system(data, criterion), dense=True)
        return FiniteProblem(self.model, data, criterion, sieve)

    def system(self, data: Data, criterion: Criterion) -> System:
        system = SolvedSystem if self.model.defines("solve_exactly") else FiniteSystem
        return system(self.model, data, criterion)

    def extent(self, data: Data) -> tuple[int, int, int]:
        states, *rest = layout_of(self.model).shape
        coordinates = self.model.sieve_inputs()
        dimensions = 1 if coordinates is None else jnp.size(coordinates) // states
        return states, dimensions, math.prod(rest)

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        super().check_pairing(data, sieve, points)
        if isinstance(sieve, Table) and not self.takes_limit(sieve):
            require_memory_for_system(self.system(data, unweighted(data)), dense=True)

    def takes_limit(self, sieve: Sieve) -> bool:
        # A finite ω needs the table's dense Hessian. That is cubic where the model's own solution
        # is linear, and takes a pass over the rows for each unknown where they cannot be tallied.
        if not isinstance(sieve, Table):
            return False
        costly = self.model.defines("solve_exactly") or self.model.defines("score_unit")
        return costly or layout_of(self.model).size > _MOST_AT_FINITE_OMEGA

    def is_matrix_free(self, sieve: Sieve) -> bool:
        iterates = isinstance(sieve, Table) and not self.model.defines("solve_exactly")
        return iterates and layout_of(self.model).search is not None

    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        system = self.system({}, unweighted({}))
        if isinstance(system, SolvedSystem):
            p = system.solution(theta)
            return system.unstack(p), jnp.isfinite(p).all()
        p, found = differentiable_root(system, theta, guess)
        return system.unstack(p), found[0]
