"""The sieve estimators: SEES with its list of remedies, and its limit, the approximate MLE."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.errors import require_choice
from seesjax.estimators.attempt import Attempt, Effort, form_for
from seesjax.estimators.base import Estimator, Optimum, Remedy, step_limit
from seesjax.estimators.limit import Limit
from seesjax.estimators.omega import OmegaPath
from seesjax.kinds.kind import Kind
from seesjax.kinds.registry import kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics.box import Box
from seesjax.sieves import PenaltyPoints, Sieve, Table

# A search that is going well takes fewer steps than this, from the start values and after a
# warm-up. One that is not should make way for the next remedy, and not hold up a study's batch.
_PATIENCE, _PATIENCE_WHEN_WARM = 100, 25
# Two more rungs of the paper's rule, which divide what ω leaves of the distance by as much.
_HIGHER_OMEGA = 100.0


class SEES(Estimator):
    """Approximate p by a sieve, and penalise its departures from equilibrium.

    Without `sieve`, `omega` and `points`, the estimate is checked against the exact estimator,
    and refined until it is within 0.02 standard errors. What you choose is never replaced.

    Args:
        algorithm: "nested", "joint" or "alternating".
        sieve: The approximation; the model's own by default.
        omega: A number, an `OmegaPath`, or None for the paper's rule.
        points: Where the penalty is measured; the model's choice by default.
        max_steps: The most Newton steps at one ω.
    """

    algorithm: str = eqx.field(static=True)
    sieve: Sieve | None
    omega: OmegaPath
    points: PenaltyPoints | None
    max_steps: Any
    choice: str | None = eqx.field(static=True, repr=False)
    """How the user chose ω, if at all: as a "number" or a "path"."""

    def __init__(
        self,
        algorithm: str = "nested",
        sieve: Sieve | None = None,
        omega: float | OmegaPath | None = None,
        *,
        points: PenaltyPoints | None = None,
        max_steps: int = 200,
    ) -> None:
        require_choice(algorithm, ("nested", "joint", "alternating"), "algorithm")
        _require_parts(sieve, points)
        self.algorithm, self.sieve, self.points = algorithm, sieve, points
        self.max_steps = step_limit(max_steps)
        if omega is None:
            self.omega, self.choice = OmegaPath(), None
        elif isinstance(omega, OmegaPath):
            self.omega, self.choice = omega, "path"
        else:
            self.omega, self.choice = OmegaPath.single(omega), "number"

    @property
    def label(self) -> str:
        return f"SEES ({self.algorithm}{f', {self.sieve.label}' if self.sieve else ''})"

    @property
    def efficient(self) -> bool:
        return self.algorithm != "alternating"

    def check(self, model: Model, data: Data) -> None:
        self._attempt(model).check(model, data)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        return self._in_one_program(model, data)[0].optimise(model, data, criterion, start, box)

    def _remedies(self, model: Model, data: Data) -> Iterator[Remedy]:
        """The first attempt, and then every remedy that SEES has."""
        if self.choice or not self.efficient:
            yield from map(Remedy, self._in_one_program(model, data))
            return
        kind, checked = kind_of(model.sieve_form()), not (self.sieve or self.points)
        last = dataclasses.replace(self._attempt(model), checked=checked)
        by_data = not kind.takes_limit(data, last.sieve)
        for sieve in _ever_finer(kind, data, last):
            last = dataclasses.replace(last, sieve=sieve)
            if kind.is_large(data, sieve):
                # Where the data choose the equilibrium, p must start from them and move with θ.
                jointly, steps = kind.model.defines("frequencies"), self.max_steps
                first = _at_most(steps, _PATIENCE_WHEN_WARM) if jointly else steps
                yield Remedy(Limit(sieve, first, checked, jointly))
                yield Remedy(Limit(sieve, steps, checked, not jointly))
            blind = by_data and kind.takes_limit(data, sieve)
            yield Remedy(_on_its_sieve(kind, data, last), noisy=kind.samples_states, blind=blind)
        if kind.takes_limit(data, last.sieve):
            return
        higher = last.effort._replace(omega_boost=np.asarray(_HIGHER_OMEGA))
        yield Remedy(
            _on_its_sieve(kind, data, dataclasses.replace(last, effort=higher)), mends_failure=False
        )
        if _joint_can_help(kind, last):
            yield Remedy(_jointly(last), mends_distance=False)
            yield Remedy(_jointly(dataclasses.replace(last, effort=higher)))
        if isinstance(last.sieve, Table):
            # From an estimate that the check rejects, it may find another peak than `MLE()` does.
            yield Remedy(Limit(last.sieve, self.max_steps), afresh=True)
        else:
            yield Remedy(dataclasses.replace(last, on_equilibrium=True), mends_distance=False)

    def _in_one_program(self, model: Model, data: Data) -> list[Estimator]:
        kind, attempt = kind_of(form_for(model, self)), self._attempt(model)
        if _is_cheaper_in_limit(kind, data, attempt.sieve) and self.efficient and not self.choice:
            return [Limit(attempt.sieve, self.max_steps)]
        # At one ω the two algorithms give different estimates, so neither stands in for the other.
        if self.choice != "number" and _joint_can_help(kind, attempt):
            return [_impatient(kind, attempt), _jointly(attempt)]
        return [attempt]

    def _attempt(self, model: Model) -> Attempt:
        sieve = self.sieve or form_for(model, self).sieve()
        return Attempt(self.algorithm, sieve, self.points, self.omega, Effort(self.max_steps))


class AMLE(Estimator):
    """The approximate MLE: at each θ the sieve minimises ρ alone, without regard to the data."""

    sieve: Sieve | None
    points: PenaltyPoints | None
    max_steps: Any

    def __init__(
        self,
        sieve: Sieve | None = None,
        *,
        points: PenaltyPoints | None = None,
        max_steps: int = 200,
    ) -> None:
        _require_parts(sieve, points)
        self.sieve, self.points = sieve, points
        self.max_steps = step_limit(max_steps)

    @property
    def label(self) -> str:
        return f"AMLE ({self.sieve.label})" if self.sieve else "AMLE"

    @property
    def efficient(self) -> bool:
        return True

    def check(self, model: Model, data: Data) -> None:
        self._attempt(model).check(model, data)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        attempt = self._attempt(model)
        takes_limit = _is_cheaper_in_limit(kind_of(model.sieve_form()), data, attempt.sieve)
        way = Limit(attempt.sieve, self.max_steps) if takes_limit else attempt
        found = way.optimise(model, data, criterion, start, box)
        return dataclasses.replace(found, omega=None, path=None)

    def _attempt(self, model: Model) -> Attempt:
        sieve, effort = self.sieve or model.sieve_form().sieve(), Effort(self.max_steps)
        return Attempt("approximate", sieve, self.points, OmegaPath.single(None), effort)


def _ever_finer(kind: Kind, data: Data, attempt: Attempt) -> Iterator[Sieve]:
    yield attempt.sieve
    if attempt.checked:
        yield from kind.finer(data, attempt.sieve)


def _at_most(steps: Any, most: int) -> Any:
    return (jnp if isinstance(steps, Array) else np).minimum(steps, most)


def _is_cheaper_in_limit(kind: Kind, data: Data, sieve: Sieve) -> bool:
    return kind.takes_limit(data, sieve) or kind.is_large(data, sieve)


def _on_its_sieve(kind: Kind, data: Data, attempt: Attempt) -> Estimator:
    if kind.takes_limit(data, attempt.sieve):
        return Limit(attempt.sieve, attempt.effort.max_steps, attempt.checked)
    return _impatient(kind, attempt)


def _impatient(kind: Kind, attempt: Attempt) -> Attempt:
    """The attempt as it is run when a remedy may follow."""
    if attempt.algorithm == "joint":
        return attempt
    most = _PATIENCE if kind.by_row and isinstance(attempt.sieve, Table) else _PATIENCE_WHEN_WARM
    patience = _at_most(attempt.effort.max_steps, most)
    effort = attempt.effort._replace(max_steps=patience, most_failed_rungs=np.asarray(1))
    return dataclasses.replace(attempt, effort=effort)


def _joint_can_help(kind: Kind, attempt: Attempt) -> bool:
    """Where equilibria merge, β̂(θ) has a kink that stops the nested search, and not the joint one.

    On the table the two have one limit, and the joint one cannot drift.
    """
    return attempt.algorithm == "nested" and isinstance(attempt.sieve, Table) and not kind.by_row


def _jointly(attempt: Attempt) -> Attempt:
    return dataclasses.replace(attempt, algorithm="joint", as_fallback=True)


def _require_parts(sieve: object, points: object) -> None:
    if sieve is not None and not isinstance(sieve, Sieve):
        raise TypeError(f"sieve must be a sieve such as sj.sieves.BSpline(10), not {sieve!r}.")
    if points is not None and not isinstance(points, PenaltyPoints):
        raise TypeError(
            f"points must be penalty points such as sj.sieves.Grid(100), not {points!r}."
        )
