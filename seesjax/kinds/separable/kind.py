"""A separable model as the engine sees it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import construct
from seesjax.errors import ModelError
from seesjax.kinds.direct import DirectProblem
from seesjax.kinds.kind import Kind
from seesjax.kinds.problem import Problem
from seesjax.kinds.separable.designs import uses_windows
from seesjax.kinds.separable.problem import SeparableProblem
from seesjax.kinds.separable.system import SeparableSystem
from seesjax.kinds.separable.unequal import UnequalMarkets
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.markets import BATCHES
from seesjax.model.parameters import Theta
from seesjax.model.separable import SeparableModel
from seesjax.model.simulated import is_simulated
from seesjax.model.solution import Fitted
from seesjax.numerics.arrays import xp
from seesjax.sieves import Basis, Observed, PenaltyPoints, Sieve


class Separable(Kind):
    name = "separable"
    by_row = True
    model: SeparableModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        if isinstance(sieve, Basis):
            return construct(SeparableProblem, self.model, data, criterion, sieve, points, theta)
        if BATCHES in data:
            return DirectProblem(self.system(data, criterion))
        # A row of weight 0 still needs its own p pinned down.
        masses = xp.where(criterion.weights > 0, criterion.weights, 1.0)
        system = self.system(data, criterion).for_penalty()
        return DirectProblem(system, None, masses, criterion.adds_rows(self.model))

    def system(self, data: Data, criterion: Criterion) -> System:
        return construct(
            UnequalMarkets if BATCHES in data else SeparableSystem, self.model, data, criterion
        )

    def extent(self, data: Data) -> tuple[int, int, int]:
        rows, theta, row = self.example(data)
        inputs = jnp.shape(self.model.sieve_inputs(theta, row))
        return rows, inputs[-1], 1 if len(inputs) == 2 else jnp.size(self.model.guess(theta, row))

    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        system = self.system(data, unweighted(data))
        p, found = system.root(theta, guess)
        return system.unstack(p), found

    def usable_guess(self, guess: Array, theta: Theta, data: Data) -> Array | None:
        return self._completed(guess, jax.vmap(lambda row: self.model.guess(theta, row))(data))

    def count_coupled(self, fitted: Fitted, sieve: Sieve | None) -> int:
        return fitted.p[0].size

    def takes_limit(self, data: Data, sieve: Sieve) -> bool:
        # Rows start on their equilibria anyway, and a market's Hessian costs far more than a row's.
        costly = self.model.market_column is not None or is_simulated(self.model)
        return costly and not isinstance(sieve, Basis)

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        if not isinstance(sieve, Basis):
            super().check_pairing(data, sieve, points)
            return
        if self.model.defines("sieve_inputs") and not isinstance(points, Observed):
            super().check_pairing(data, sieve, points)
        if not (self.model.covariates or self.model.defines("sieve_inputs")):
            name = type(self.model).__name__
            raise ModelError(f"{name} has no covariates for {sieve.label} to read. Use Table().")
        _, dimensions, functions = self.extent(data)
        width = 16**dimensions // 2 if uses_windows(sieve, dimensions, functions) else None
        self.require_memory(data, sieve, points, "Table()", width)
