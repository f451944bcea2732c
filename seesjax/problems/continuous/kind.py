"""A continuous model as the engine sees it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from seesjax.core.continuous import ContinuousModel
from seesjax.core.criteria import Criterion, unweighted
from seesjax.core.model import Data
from seesjax.core.solution import Fitted
from seesjax.errors import ModelError
from seesjax.problems.continuous.galerkin import GalerkinSystem
from seesjax.problems.continuous.problem import ContinuousProblem
from seesjax.problems.kind import Kind, Reference, differentiable_root, reference_of
from seesjax.problems.problem import Problem
from seesjax.problems.system import System
from seesjax.sieves import Basis, Neural, PenaltyPoints, Sieve


class Continuous(Kind):
    name = "continuous"
    model: ContinuousModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        assert isinstance(sieve, Basis)
        return ContinuousProblem(self.model, data, criterion, sieve, points)

    def system(self, data: Data, criterion: Criterion) -> System:
        raise ModelError(
            f"{type(self.model).__name__} has a continuous state, so its equilibrium has no exact "
            "finite form. Use SEES or AMLE, which need only a sieve."
        )

    def extent(self, data: Data) -> tuple[int, int, int]:
        rows, theta, row = self.example(data)
        state = self.model.state(row)
        return rows, jnp.size(state), jnp.size(self.model.guess(theta, state))

    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        """The coefficients on a sieve finer than the model's default."""
        beta, found = differentiable_root(GalerkinSystem(self.model, {}, unweighted({})), theta)
        return beta, found[0]

    def readable(self, equilibrium: Any) -> Any:
        return GalerkinSystem(self.model, {}, unweighted({})).function(equilibrium)

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        if not isinstance(sieve, Basis):
            name = type(self.model).__name__
            raise ModelError(f"{name} has a continuous state, which no table holds. Use a BSpline.")
        self.require_room(data, sieve, points, "Neural()")

    def finer(self, data: Data, sieve: Sieve) -> list[Sieve]:
        larger = sieve.grown()
        largest = larger and larger.grown()
        return [each for each in (larger, largest and largest.grown()) if each]

    def equations(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> tuple[GalerkinSystem, Array]:
        system = GalerkinSystem(self.model, data, criterion, sieve)
        return system, system.near(fitted, theta)

    def reference(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> Reference:
        system, start = self.equations(data, criterion, sieve, fitted, theta)
        finer, p = reference_of(system, start, theta)
        if isinstance(sieve or self.model.sieve(), Neural):
            # In many dimensions a network can beat every fixed sieve that is small enough to solve.
            return finer._replace(found=finer.found & system.improves_on(fitted, p, theta))
        return finer
