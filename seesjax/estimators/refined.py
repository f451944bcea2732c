"""The likelihood of a model that can only solve itself to some resolution, as by quadrature.

The next finer resolution checks an estimate, and is also its remedy.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jax import Array

from seesjax.errors import ModelError
from seesjax.estimators.base import Estimator, Optimum, Remedy
from seesjax.estimators.exact import MLE, MPEC
from seesjax.estimators.outer_product import Round, maximise
from seesjax.estimators.sees import AMLE, SEES
from seesjax.kinds.exact import Reference
from seesjax.kinds.finite.costly import CostlySystem
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT, Criterion
from seesjax.numerics.arrays import each, on_host, segment_sum, xp
from seesjax.numerics.box import Box
from seesjax.status import Status

AT_RESOLUTION = "the likelihood at resolution"


class Refined(Estimator):
    """Maximum likelihood at one `level` of resolution, or in place of what was `asked` for."""

    asked: str | None = eqx.field(static=True)
    max_steps: Any
    level: int = eqx.field(static=True, default=0)

    @property
    def label(self) -> str:
        return self.asked or f"{AT_RESOLUTION} {self.level}"

    @property
    def efficient(self) -> bool:
        return True

    def check(self, model: Model, data: Data) -> None:
        """Any model that has resolutions will do."""

    def _remedies(self, model: Any, data: Data) -> Iterator[Remedy]:
        for level in itertools.count():
            if level and model.at_resolution(level + 1, data) is None:
                return
            yield Remedy(Refined(None, self.max_steps, level), level <= 1, noisy=True)

    def optimise(
        self, model: Any, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        def at(level: int) -> CostlySystem:
            return CostlySystem(model.at_resolution(level, data), data, criterion)

        if on_host() and not box.free.any():
            return _evaluated(CostlySystem(model, data, criterion), start)
        system = at(self.level)
        rougher = at(self.level - 1) if self.level else system
        optimum = _optimum(system, maximise(system, rougher, start, box, self.max_steps))
        if self.asked:
            return optimum
        loglik, gradient = at(self.level + 1).gradient(optimum.theta)
        gradient = gradient - system.barrier(optimum.theta)[1]
        reference = Reference(loglik, gradient, optimum.information, xp.isfinite(loglik))
        # A search that the roughness of this level stopped near the peak is the check's to judge.
        rough = (optimum.status == Status.STALLED) & (optimum.distance < xp.sum(box.free))
        status = xp.where(rough, Status.CONVERGED, optimum.status)
        return dataclasses.replace(optimum, status=status, reference=reference)


def suited(estimator: Any, model: Model) -> Any:
    """The estimator as it applies to the model. With resolutions, all that are exact coincide."""
    if not (isinstance(estimator, Estimator) and model.defines("at_resolution")):
        return estimator
    chosen = any(getattr(estimator, part, None) for part in ("sieve", "points", "choice"))
    if chosen or not (isinstance(estimator, SEES | AMLE | MLE | MPEC) and estimator.efficient):
        raise ModelError(
            f"{type(model).__name__} solves itself, and refines its own approximation, which rules "
            f"out {estimator.label} as given. Use SEES() with its defaults, or MLE()."
        )
    return Refined(estimator.label, estimator.max_steps)


def _evaluated(system: CostlySystem, theta: Array) -> Optimum:
    """With nothing to estimate, the model's own resolution is affordable."""
    terms, size = system.value(theta), len(theta)
    loglik, scores = system.criterion.total(terms), xp.zeros((len(terms), size))
    status = xp.where(xp.isfinite(loglik), Status.CONVERGED, Status.NOT_FINITE)
    none = xp.int64(0)
    found = xp.eye(size), theta, none, none, none, status, loglik, xp.float64(0), terms, scores
    return _optimum(system, Round(theta, *found))


def _optimum(system: CostlySystem, end: Round) -> Optimum:
    def level(theta: Array) -> Array:
        return system.criterion.total(system.value(theta)) - system.barrier(theta)[0]

    def levels(moves: Array) -> Array:
        return each(level, end.theta + moves)

    terms, scores, fitted = end.terms, end.scores, system.report(end.theta)
    if UNIT in system.data:
        terms, scores = (segment_sum(x, system.data[UNIT], len(x)) for x in (terms, scores))
    status = xp.where(system.contradicts(fitted), Status.WRONG_SOLUTION, end.status)
    found = end.loglik, end.distance, end.steps, end.hessian + system.barrier(end.theta)[2]
    return Optimum(end.theta, status, *found, terms, scores, levels, fitted)
