"""Pseudo-likelihood estimators, which hold p while θ moves: two-step and NPL."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from seesjax.errors import require_between, require_choice, require_count
from seesjax.estimators import first_stages
from seesjax.estimators.base import Estimator, Optimum, best_response_form
from seesjax.estimators.first_stages import Choice, check_first_stage, first_estimate
from seesjax.estimators.iterations import iterate_k_times, iterate_to_convergence
from seesjax.estimators.plug_in import plug_in
from seesjax.kinds.memory import require_memory_for_system
from seesjax.kinds.registry import system_of
from seesjax.model.base import Data, Model, missing
from seesjax.model.criteria import Criterion
from seesjax.numerics.box import Box
from seesjax.sieves import Sieve


class TwoStep(Estimator):
    """Estimate p from the data alone, and then θ given p.

    Args:
        first_stage: "sieve" or a sieve, "frequencies", or "kernel". By default, frequencies if
            the model has them and its states have no coordinates, and otherwise a small sieve.
        second_stage: "likelihood" maximises the pseudo-likelihood. "median" and "mean" summarise
            the θ that each row implies, for a model that defines `invert`.
    """

    first_stage: Choice = None
    second_stage: str = eqx.field(static=True, default="likelihood")

    def __check_init__(self) -> None:
        _require_first_stage(self.first_stage)
        require_choice(self.second_stage, ("likelihood", "median", "mean"), "second_stage")

    @property
    def label(self) -> str:
        return (
            "Two-step" if self.second_stage == "likelihood" else f"Two-step ({self.second_stage})"
        )

    @property
    def efficient(self) -> bool:
        return False

    def check(self, model: Model, data: Data) -> None:
        if self.second_stage != "likelihood" and not model.defines("invert"):
            raise missing(model, "invert", self.label)
        check_first_stage(self.first_stage, self._form(model), data)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        system = system_of(self._form(model), data, criterion)
        if self.second_stage == "likelihood":
            return iterate_k_times(system, self.first_stage, start, box, 1, 0.0)
        return plug_in(system, self.first_stage, start, box, self.second_stage)

    def _form(self, model: Model) -> Model:
        return best_response_form(model, self) if self.second_stage == "likelihood" else model


class NPL(Estimator):
    """Nested pseudo-likelihood: maximise over θ with p held, update p by Ψ, and repeat.

    Args:
        steps: Stop after this many iterations. None runs to convergence.
        damping: The share of the old p kept in each update, in [0, 1).
        first_stage: As in `TwoStep`. Run to convergence, NPL needs no consistent first stage, and
            by default starts from the model's frequencies or its guess.
        max_steps: The most iterations when running to convergence.
    """

    steps: int | None = eqx.field(static=True)
    damping: Any
    first_stage: Choice
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        steps: int | None = None,
        damping: float = 0.0,
        *,
        first_stage: Choice = None,
        max_steps: int = 500,
    ) -> None:
        if steps is not None:
            require_count(steps, 1, "steps")
        require_between(damping, 0, 1, "damping", closed_below=True)
        require_count(max_steps, 1, "max_steps")
        _require_first_stage(first_stage)
        self.steps, self.first_stage, self.max_steps = steps, first_stage, max_steps
        self.damping = np.asarray(damping, dtype=float)

    @property
    def label(self) -> str:
        return "NPL" if self.steps is None else f"NPL ({self.steps}-step)"

    @property
    def efficient(self) -> bool:
        return False

    def check(self, model: Model, data: Data) -> None:
        model = best_response_form(model, self)
        require_memory_for_system(system_of(model, data))
        if self.steps is not None or self.first_stage is not None:
            check_first_stage(self.first_stage, model, data)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        model = best_response_form(model, self)
        system = system_of(model, data, criterion)
        if self.steps is not None:
            return iterate_k_times(system, self.first_stage, start, box, self.steps, self.damping)
        if self.first_stage is None:
            p = system.guess(start)
        else:
            p = first_estimate(system, self.first_stage, start, box)
        return iterate_to_convergence(system, p, start, box, self.max_steps, self.damping)


def _require_first_stage(choice: object) -> None:
    if choice is not None and not isinstance(choice, Sieve):
        require_choice(choice, first_stages.NAMES, "first_stage, unless it is a sieve,")
