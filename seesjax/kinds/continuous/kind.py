"""A continuous model as the engine sees it."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import construct
from seesjax.errors import ModelError
from seesjax.kinds.continuous.equations import SieveEquations
from seesjax.kinds.continuous.galerkin import (
    FineSystem,
    Galerkin,
    LeastSquares,
    fine_sieve,
    fine_system,
    is_square,
)
from seesjax.kinds.continuous.refinement import refined
from seesjax.kinds.direct import DirectProblem
from seesjax.kinds.kind import Kind
from seesjax.kinds.problem import Problem
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.continuous import ContinuousModel, stand_in, state_dimensions
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.parameters import Theta
from seesjax.model.simulated import is_simulated
from seesjax.model.solution import Fitted
from seesjax.sieves import Basis, BSpline, Neural, Observed, PenaltyPoints, Shaped, Sieve
from seesjax.sieves.adaptive import AdaptiveSpline


class Continuous(Kind):
    name = "continuous"
    without_reference = (
        "near the estimate, no finer sieve gave an accurate equilibrium with a concave "
        "likelihood. Refit with a larger sieve and see whether the estimates move."
    )
    if_too_coarse = "Try a larger `sieve`, or a narrower `domain`. No smooth sieve fits a jump."
    where_unsolved = " A state outside the model's domain has none."
    model: ContinuousModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        assert isinstance(sieve, Basis)
        equations = construct(SieveEquations, self.model, data, criterion, sieve, points)
        apart = equations.space.blocks == 1 or criterion.adds_rows(self.model)
        return DirectProblem(equations, equations.roughness, None, apart)

    def system(self, data: Data, criterion: Criterion) -> System:
        raise ModelError(
            f"{type(self.model).__name__} has a continuous state, so its equilibrium has no exact "
            "finite form. Use SEES or AMLE, which need only a sieve."
        )

    def extent(self, data: Data) -> tuple[int, int, int]:
        rows, theta, _ = self.example(data)
        dimensions = state_dimensions(self.model)
        return rows, dimensions, stand_in(self.model, theta)(jnp.zeros(dimensions)).size

    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        """The coefficients on a sieve finer than the model's default."""
        beta, found = fine_system(self.model, {}, unweighted({})).root(theta)
        return beta, found.all()

    def readable(self, equilibrium: Any) -> Any:
        return fine_system(self.model, {}, unweighted({})).space.whole(equilibrium)

    def usable_guess(self, guess: Array, theta: Theta, data: Data) -> None:
        return None

    def covers(self, data: Data, rows: int) -> Array:
        states = jax.vmap(self.model.state, axis_size=rows)(data).reshape(rows, -1)
        low, high = (jnp.asarray(limit).reshape(1, -1) for limit in self.model.domain())
        return ((low <= states) & (states <= high)).all(axis=1)

    def count_coupled(self, fitted: Fitted, sieve: Sieve | None) -> int:
        return fitted.p[0].size * fine_sieve(self.model, sieve).count(state_dimensions(self.model))

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        name = type(self.model).__name__
        if not isinstance(sieve, Basis):
            raise ModelError(f"{name} has a continuous state, which no table holds. Use a BSpline.")
        if self.model.defines("groups") and isinstance(points, Observed):
            raise ModelError(
                f"{name} has groups, whose own rows may be too few to hold their equilibria. Use "
                "Quadrature() or Halton() points."
            )
        self.require_memory(data, sieve, points, "Neural()")

    def takes_limit(self, data: Data, sieve: Sieve) -> bool:
        """A differential equation has as many conditions as it needs, and a sieve that suits it
        leaves almost no residual. Then the data should have no say in p, which is far cheaper.
        """
        if isinstance(sieve, AdaptiveSpline):
            return True
        own, dimensions = self.model.sieve(), state_dimensions(self.model)
        if type(sieve) is not type(own) or isinstance(sieve, Neural | Shaped):
            return False
        if not (isinstance(sieve, Basis) and isinstance(own, Basis)):
            return False
        cheaper = not is_square(self.model) or is_simulated(self.model)
        return cheaper and sieve.count(dimensions) >= own.count(dimensions)

    def projected(self, data: Data, criterion: Criterion, sieve: Sieve, theta: Array) -> FineSystem:
        assert isinstance(sieve, Basis)
        if isinstance(sieve, AdaptiveSpline):
            return refined(self.model, data, criterion, sieve.size, theta)[0]
        system = Galerkin if is_square(self.model) else LeastSquares
        return construct(system, self.model, data, criterion, sieve)

    def finer(self, data: Data, sieve: Sieve) -> list[Sieve]:
        larger = sieve.grown()
        largest = larger and larger.grown()
        sieves: list[Sieve] = [each for each in (larger, largest and largest.grown()) if each]
        if not self._adapts(sieve) or not self._adapts(fine := fine_sieve(self.model, sieve)):
            return sieves
        # The first of these is the check's own sieve, whose kernels are compiled already. It
        # comes again because a kink moves with θ, and its knots are placed at the estimate so far.
        adaptive = AdaptiveSpline(cast(BSpline, fine).size)
        return [adaptive, adaptive, adaptive.grown(), *sieves]

    def equations(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> tuple[FineSystem, Array]:
        if self._adapts(finer := fine_sieve(self.model, sieve)):
            return refined(self.model, data, criterion, cast(BSpline, finer).size, theta, fitted)
        system = fine_system(self.model, data, criterion, sieve)
        return system, system.near(fitted, theta)

    def _adapts(self, sieve: Sieve) -> bool:
        return isinstance(sieve, BSpline | AdaptiveSpline) and is_square(self.model)

    def _can_judge(
        self, system: FineSystem, sieve: Sieve | None, fitted: Fitted, p: Array, theta: Array
    ) -> Any:
        # In many dimensions a network can beat every fixed sieve that is small enough to solve.
        is_network = isinstance(sieve or self.model.sieve(), Neural)
        return system.improves_on(fitted, p, theta) if is_network else True
