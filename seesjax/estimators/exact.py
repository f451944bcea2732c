"""The exact estimators: by solving the model at each θ, or under its equations."""

import dataclasses
from typing import Any

import equinox as eqx
from jax import Array

from seesjax.estimators.base import Estimator, Optimum, step_limit
from seesjax.estimators.constrained import under_constraint
from seesjax.estimators.fixed_point import nested_fixed_point
from seesjax.kinds.memory import require_memory_for_system
from seesjax.kinds.registry import system_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics.box import Box


class Exact(Estimator):
    """An estimator that imposes the model's own equations, with no sieve."""

    max_steps: Any = eqx.field(default=200, kw_only=True, converter=step_limit)

    @property
    def label(self) -> str:
        return type(self).__name__

    @property
    def efficient(self) -> bool:
        return True

    @property
    def _is_exact(self) -> bool:
        return True

    def _hurried(self, steps: int) -> Estimator:
        return dataclasses.replace(self, max_steps=min(int(self.max_steps), 2 * steps))

    def check(self, model: Model, data: Data) -> None:
        require_memory_for_system(system_of(model, data))

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        search = under_constraint if isinstance(self, MPEC) else nested_fixed_point
        return search(system_of(model, data, criterion), start, box, self.max_steps)


class MLE(Exact):
    """Solve the model at every θ by Newton's method, starting from the last solution."""


class GMM(Exact):
    """Minimise g'Wg, solving the model at every θ. `fit`'s `weighting` chooses W.

    Args:
        max_steps: The most Newton steps in one search.
    """


class MPEC(Exact):
    """Maximise ℓ(p, θ) subject to the equilibrium condition, which holds only at the end.

    This is sequential quadratic programming in the null space of the constraint, with
    least-squares multipliers and an augmented Lagrangian as the merit.
    """
