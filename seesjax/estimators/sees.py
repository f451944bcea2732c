"""The sieve estimators: SEES, and its limit as ω grows, the approximate MLE."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.criteria import Criterion
from seesjax.core.model import Data, Model
from seesjax.estimators import algorithms
from seesjax.estimators.base import Estimator, Optimum, best_response_form, step_limit
from seesjax.estimators.omega import OmegaPath, Purpose, Rung, climb
from seesjax.estimators.training import problem_and_start
from seesjax.problems.kinds import check_pairing
from seesjax.problems.penalised import Point
from seesjax.problems.problem import Problem, Weights
from seesjax.sieves import PenaltyPoints, Sieve
from seesjax.solvers.box import Box
from seesjax.status import Status
from seesjax.support.arguments import require_choice

_ALGORITHMS = {
    "nested": algorithms.nested,
    "joint": algorithms.joint,
    "alternating": algorithms.alternating,
}
# High enough that the second rung usually settles the rule. The joint algorithm starts lower,
# because it drifts when ω is too large for the sieve; the others do not.
_FIRST_RUNG = {"nested": 5000.0, "joint": 300.0, "alternating": 5000.0}


class SEES(Estimator):
    """Approximate p by a sieve, and penalise its departures from equilibrium.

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

    def __init__(
        self,
        algorithm: str = "nested",
        sieve: Sieve | None = None,
        omega: float | OmegaPath | None = None,
        *,
        points: PenaltyPoints | None = None,
        max_steps: int = 200,
    ) -> None:
        require_choice(algorithm, _ALGORITHMS, "algorithm")
        _require_parts(sieve, points)
        self.algorithm, self.sieve, self.points = algorithm, sieve, points
        self.max_steps = step_limit(max_steps)
        if isinstance(omega, OmegaPath):
            self.omega = omega
        else:
            self.omega = OmegaPath() if omega is None else OmegaPath.single(omega)

    @property
    def label(self) -> str:
        return f"SEES ({self.algorithm}{f', {self.sieve.label}' if self.sieve else ''})"

    @property
    def efficient(self) -> bool:
        return self.algorithm != "alternating"

    def check(self, model: Model, data: Data) -> None:
        model = model.sieve_form() if self.efficient else best_response_form(model, self)
        check_pairing(model, data, self.sieve, self.points)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        model = model.sieve_form() if self.efficient else best_response_form(model, self)
        problem, point = problem_and_start(
            model, data, criterion, start, box, self.sieve, self.points
        )
        by_row, exact = len(point.beta) > 1, problem.roughness_matrix is None
        if self.algorithm == "joint" and by_row:
            # At the high ω that these rows need, a joint search from afar would creep.
            approach = functools.partial(algorithms.nested, problem, box, self.max_steps)
            point = climb(problem, approach, point, OmegaPath.single(None), 0.0)[0].point
        solve = functools.partial(_ALGORITHMS[self.algorithm], problem, box, self.max_steps)
        # Where equilibria merge, β̂(θ) has a kink that stops the nested search. The joint one
        # passes it, and on the exact table has the same limit and cannot drift.
        fall_back = self.algorithm == "nested" and exact and not by_row
        first_rung = _FIRST_RUNG[self.algorithm]
        if self.algorithm != "joint" and not exact:
            # Each coefficient can chase the noise a little, so more of them need a higher ω.
            first_rung *= max(1.0, point.beta.size / 100)
        rung, omega, path = climb(problem, solve, point, self.omega, first_rung, fall_back)
        # The joint information holds the penalty's curvature, which grows as the estimate drifts.
        drifts = self.algorithm == "joint" and not exact
        if_flat = Status.OMEGA_TOO_LARGE if drifts else Status.UNIDENTIFIED
        return _optimum(problem, rung, box, omega=omega, path=path, if_flat=if_flat)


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
        check_pairing(model, data, self.sieve, self.points)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        problem, point = problem_and_start(
            model, data, criterion, start, box, self.sieve, self.points
        )

        def solve(point: Point, weights: Weights, purpose: Purpose) -> Rung:
            # The data serve only in the warm-up, to choose the equilibrium.
            weights = weights._replace(likelihood=jnp.where(purpose.warm_up, 1.0, 0.0))
            return algorithms.nested(problem, box, self.max_steps, point, weights, purpose)

        rung, _, _ = climb(problem, solve, point, OmegaPath.single(None), _FIRST_RUNG["nested"])
        return _optimum(problem, rung, box)


def _optimum(problem: Problem, rung: Rung, box: Box, **extras: Any) -> Optimum:
    beta, theta = rung.point.beta, box.clip(rung.point.theta)
    values = problem.reader(theta, order=1)(beta, rung.slopes)
    still = jnp.zeros_like(theta)

    def true_terms(move: Array) -> Array:
        return problem.terms(values(move), theta + move)

    def response_terms(move: Array) -> Array:
        return problem.terms(values(move, still), theta + move, respond=True)

    is_pseudo = rung.jacobian is not None
    return Optimum(
        theta,
        rung.status,
        rung.loglik,
        rung.distance,
        rung.steps,
        rung.information,
        response_terms if is_pseudo else true_terms,
        problem.fitted(values(still), theta),
        jacobian=rung.jacobian,
        full_scores=jax.jacfwd(true_terms)(still) if is_pseudo else None,
        penalty=rung.penalty,
        **extras,
    )


def _require_parts(sieve: object, points: object) -> None:
    if sieve is not None and not isinstance(sieve, Sieve):
        raise TypeError(f"sieve must be a sieve such as sj.sieves.BSpline(10), not {sieve!r}.")
    if points is not None and not isinstance(points, PenaltyPoints):
        raise TypeError(
            f"points must be penalty points such as sj.sieves.Grid(100), not {points!r}."
        )
