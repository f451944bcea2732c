"""One attempt at SEES: one algorithm, on one sieve, along one path of ω."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from seesjax.estimators.algorithms import ALGORITHMS, Search, approximate
from seesjax.estimators.base import Estimator, Optimum, best_response_form
from seesjax.estimators.omega import Climb, OmegaPath, Rung, climb, weigh
from seesjax.estimators.training import problem_and_start
from seesjax.kinds.penalised import maximise_penalised
from seesjax.kinds.problem import Problem, Weights
from seesjax.kinds.registry import check_pairing, kind_of
from seesjax.kinds.scored import Point
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome
from seesjax.sieves import PenaltyPoints, Sieve, Table
from seesjax.status import Status

# Each ω here is a multiple of the balance, the ω at which ℓ and ρ bend equally.
# The warm-up's is low, so that the data choose the equilibrium.
_WARM_UP = 10.0
# The first rung's is high enough that the second usually settles the rule.
_FIRST_RUNG = 5000.0
# The joint algorithm starts lower, because it drifts when ω is too large for the sieve.
_FIRST_JOINT_RUNG = 300.0
# Where every row has its own unknowns, each can chase its own noise.
_FIRST_RUNG_BY_ROW = 1e5
# At the warm-up's ω, thinly covered coefficients would chase noise and slow the search.
_WARM_UP_SMOOTHING = 30.0
# One standard error is near enough for a start.
_WARM_UP_TOLERANCE = 1.0
# p is no equilibrium if its mean squared error exceeds this share of one observation's noise,
_LARGEST_MISFIT = 0.05
# or if the residuals are a fifth as large as the terms that should cancel in them.
_LARGEST_RESIDUAL = 0.2**2


class Effort(NamedTuple):
    """How hard to try. These are arrays, so attempts that differ in them share a program."""

    max_steps: Any
    most_failed_rungs: Any = np.asarray(3)
    omega_boost: Any = np.asarray(1.0)
    hurried: Any = np.asarray(False)


class Attempt(Estimator):
    """Find a start, then climb the path of ω. `algorithm` is one of `ALGORITHMS`.

    The start is a rough fit that lets the data choose among equilibria or, with `on_equilibrium`,
    one in which they have no say in p. `as_fallback` marks the path as solved jointly, or not.
    """

    algorithm: str = eqx.field(static=True)
    sieve: Sieve
    points: PenaltyPoints | None
    rule: OmegaPath
    effort: Effort
    checked: bool = eqx.field(static=True, default=False)
    on_equilibrium: bool = eqx.field(static=True, default=False)
    as_fallback: bool = eqx.field(static=True, default=False)

    @property
    def label(self) -> str:
        higher = ", from a higher omega" if self.effort.omega_boost > 1 else ""
        started = ", started on the equilibrium" if self.on_equilibrium else ""
        return f"the {self.algorithm} algorithm on {self.sieve.label}{higher}{started}"

    @property
    def efficient(self) -> bool:
        return self.algorithm != "alternating"

    def _hurried(self, steps: int) -> Estimator:
        if self.effort.most_failed_rungs > 1:
            return self
        fewer = np.minimum(self.effort.max_steps, steps)
        effort = self.effort._replace(max_steps=fewer, hurried=np.asarray(True))
        return dataclasses.replace(self, effort=effort)

    def check(self, model: Model, data: Data) -> None:
        check_pairing(form_for(model, self), data, self.sieve, self.points)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        model = form_for(model, self)
        kind, exact = kind_of(model), isinstance(self.sieve, Table)
        problem, point = problem_and_start(
            model, data, criterion, start, box, self.sieve, self.points
        )
        found = self._search(problem, point, box, by_row=kind.by_row and exact)
        optimum = _optimum(problem, found, box, self.rule)
        shared = problem.shared_directions if exact else 0
        at = data, criterion, self.sieve, optimum.fitted, optimum.theta
        # The joint information holds the penalty's curvature, which grows as the estimate drifts.
        drifts = self.algorithm == "joint" and not exact
        return dataclasses.replace(
            optimum,
            path=dataclasses.replace(found.path, joint=found.path.used & self.as_fallback),
            if_flat=Status.OMEGA_TOO_LARGE if drifts else Status.UNIDENTIFIED,
            reference=kind.reference(*at, shared) if self.checked else None,
        )

    def _search(self, problem: Problem, point: Point, box: Box, by_row: bool) -> Climb:
        max_steps, most_failures, boost, hurried = self.effort
        # With unknowns of its own, each row would explain its outcome in a warm-up.
        on_equilibrium = self.on_equilibrium or by_row
        first = boost * self._first_multiple(point.beta.size, by_row)

        def solve(point: Point, weights: Weights, tolerance: Array) -> Rung:
            search = Search(box, tolerance, max_steps, self.checked)
            return ALGORITHMS[self.algorithm](problem, point, weights, search)

        if not on_equilibrium:
            warmed = self._warm_up(problem, point, box, first)
            # A start that was cut short would lead elsewhere, so it fails at once.
            late = hurried & (warmed.status == Status.MAX_STEPS)
            point = warmed.point._replace(theta=xp.where(late, xp.nan, warmed.point.theta))
        elif self.algorithm == "joint":
            # At so high an ω, a joint search from afar would creep.
            weights, search = weigh(problem, point, first)[0], Search(box, 1e-4, max_steps, True)
            point = approximate(problem, point, weights, search).point
            on_equilibrium = False
        return climb(problem, solve, point, self.rule, first, most_failures, on_equilibrium)

    def _warm_up(self, problem: Problem, point: Point, box: Box, first: Array) -> Outcome:
        """A rough joint fit at a low ω, and never at one above the first rung's."""
        # Each unknown of a table chases noise, and together they can drag θ to another branch.
        low = max(_WARM_UP, point.beta.size / 2) if isinstance(self.sieve, Table) else _WARM_UP
        weights, _ = weigh(problem, point, xp.minimum(low, first))
        omega, roughness = xp.fmin(weights.omega, self.rule.start), weights.roughness
        weights = Weights(1.0, omega, _WARM_UP_SMOOTHING * roughness, rough=True)
        steps = self.effort.max_steps
        return maximise_penalised(problem, point, box, weights, _WARM_UP_TOLERANCE, steps)

    def _first_multiple(self, coefficients: int, by_row: bool) -> float:
        if by_row:
            return _FIRST_RUNG_BY_ROW
        if self.algorithm == "joint":
            return _FIRST_JOINT_RUNG
        # Each of a basis's coefficients can chase the noise a little, so more need a higher ω.
        return _FIRST_RUNG * (1 if isinstance(self.sieve, Table) else max(1, coefficients / 100))


def form_for(model: Model, estimator: Estimator) -> Model:
    """The model as a sieve estimator sees it."""
    return model.sieve_form() if estimator.efficient else best_response_form(model, estimator)


def _optimum(problem: Problem, found: Climb, box: Box, rule: OmegaPath) -> Optimum:
    rung = found.rung
    point, is_pseudo = (
        rung.point._replace(theta=box.clip(rung.point.theta)),
        rung.jacobian is not None,
    )
    far = _far_from_equilibrium(problem, point, found, rule) & (found.status != Status.NOT_FINITE)
    return Optimum.at(
        problem,
        point,
        rung.slopes,
        respond=is_pseudo,
        status=xp.where(far, Status.NO_EQUILIBRIUM, found.status),
        distance=rung.distance,
        steps=xp.sum(found.path.steps),
        information=rung.information,
        jacobian=rung.jacobian,
        full_scores=problem.measure(point, rung.slopes)[1] if is_pseudo else None,
        omega=found.omega,
        penalty=rung.penalty,
    )


def _far_from_equilibrium(problem: Problem, point: Point, found: Climb, rule: OmegaPath) -> Array:
    """Whether the residuals are large against the data's noise, or against their own terms.

    The second holds even where θ has run off to a place at which ℓ no longer depends on p.
    """
    rows, penalty = xp.sum(problem.criterion.weights), found.rung.penalty
    small = (found.balance * penalty < _LARGEST_MISFIT * rows) & (
        penalty < _LARGEST_RESIDUAL * problem.size_of_terms(point)
    )
    # At an ω of the user's choosing, a loose fit to the equilibrium is what was asked for.
    chosen = rule.is_single & ~xp.isnan(rule.start)
    cheap = xp.isfinite(found.balance) & (found.omega * penalty < xp.where(chosen, rows, 1.0))
    return ~(small | cheap | (penalty == 0))
