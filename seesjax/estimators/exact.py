"""Exact maximum likelihood: by solving the model at each θ, or under its equations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seesjax.estimators.base import Estimator, Optimum, step_limit
from seesjax.kinds.exact import reduce
from seesjax.kinds.memory import require_memory_for_system
from seesjax.kinds.penalised import Point, follow
from seesjax.kinds.problem import curvatures, scattered_signs
from seesjax.kinds.registry import system_of
from seesjax.kinds.system import System
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.model.moments import Moments
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.status import Status

# How much more sharply than ℓ the merit of MPEC bends away from the constraint.
_CONSTRAINT_WEIGHT = 100.0


class _Exact(Estimator):
    max_steps: Any = eqx.field(default=200, kw_only=True, converter=step_limit)

    @property
    def label(self) -> str:
        return type(self).__name__

    @property
    def efficient(self) -> bool:
        return True

    def check(self, model: Model, data: Data) -> None:
        require_memory_for_system(system_of(model, data))


class MLE(_Exact):
    """Solve the model at every θ by Newton's method, starting from the last solution."""

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        return nested_fixed_point(system_of(model, data, criterion), start, box, self.max_steps)


def nested_fixed_point(system: Any, start: Array, box: Box, max_steps: Any) -> Optimum:
    """Maximise ℓ along the solution of `system`: `Equations` that also say what was `fitted`."""

    def probe(state: tuple[Point, Array | None]) -> Probe:
        (p, theta), near = state
        theta = box.clip(theta)
        solved = system.solve(p, theta)
        p = solved.point
        found = reduce(system, p, theta, solved.factor, near=near)
        step = box.ascent(theta, found.gradient, found.information)
        failure = jnp.where(jnp.all(solved.found), 0, Status.NO_EQUILIBRIUM)
        failure = jnp.where(jnp.all(jnp.isfinite(solved.merit)), failure, Status.NOT_FINITE)
        move = Point(solved.step + follow(found.slopes, step.theta), step.theta)
        near, still = (None, None) if near is None else (found.slopes, jnp.zeros_like(near))
        distance = step.distance + system.tolerance * (found.roughness / 2) ** 2
        here, ahead = (Point(p, theta), near), (move, still)
        return Probe(here, ahead, -found.value, step.gain, distance, found, failure)

    # Iterative solves for dp/dθ carry on from one θ to the next.
    p = system.guess(start)
    near = system.search and jnp.zeros((*p.shape, len(start)))
    outcome = newton(probe, (Point(p, start), near), system.tolerance, max_steps)
    last = outcome.probe._replace(point=outcome.probe.point[0], step=outcome.probe.step[0])
    return _optimum(system, outcome._replace(probe=last), box)


class MPEC(_Exact):
    """Maximise ℓ(p, θ) subject to the equilibrium condition, which holds only at the end.

    This is sequential quadratic programming in the null space of the constraint, with
    least-squares multipliers and an augmented Lagrangian as the merit.
    """

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        return under_constraint(system_of(model, data, criterion), start, box, self.max_steps)


def under_constraint(system: Any, start: Array, box: Box, max_steps: Any) -> Optimum:
    """Move p and θ together, so that the equations of `system` are never solved on the way."""
    guess = system.guess(start)
    direction = scattered_signs(guess.shape)
    if isinstance(system.criterion, Moments):
        # Moments bend in few directions, and their gradient is one of them.
        pull = jax.grad(system.loglik)(guess, start)
        direction = jnp.where(jnp.any(pull != 0), pull, direction)
    bends = curvatures(system.loglik, system.condition, guess, start, direction)
    weight = _CONSTRAINT_WEIGHT * bends[0] / jnp.where(bends[1] > 0, bends[1], 1.0)

    def probe(point: Point) -> Probe:
        p, theta = point.beta, box.clip(point.theta)
        violation, factor = system.linearise(p, theta)
        repair = -factor.solve(violation[..., None])[..., 0]
        found = reduce(system, p, theta, factor, repair)
        step = box.ascent(theta, found.gradient, found.information)
        infeasibility = weight * jnp.sum(violation**2)
        singular = jnp.isfinite(infeasibility) & ~jnp.all(jnp.isfinite(repair))
        return Probe(
            Point(p, theta),
            Point(repair + follow(found.slopes, step.theta), step.theta),
            merit=infeasibility - found.value,
            slope=step.gain + 2 * infeasibility,
            distance=step.distance + infeasibility,
            details=found,
            failure=jnp.where(singular, Status.NO_EQUILIBRIUM, 0),
        )

    outcome = newton(probe, Point(guess, start), system.tolerance, max_steps)
    infeasible = outcome.probe.merit + outcome.probe.details.value > 1
    status = jnp.where(infeasible, Status.NO_EQUILIBRIUM, outcome.status)
    multipliers = system.unstack(outcome.probe.details.multipliers)
    return _optimum(system, outcome._replace(status=status), box, multipliers)


def _optimum(
    system: System, outcome: Outcome, box: Box, multipliers: Array | None = None
) -> Optimum:
    found = outcome.probe.details
    p, theta = outcome.point.beta, box.clip(outcome.point.theta)
    return Optimum(
        theta,
        outcome.status,
        system.loglik(p, theta),
        outcome.probe.distance,
        outcome.steps,
        found.information,
        lambda move: system.terms(p + found.slopes @ move, theta + move),
        system.fitted(p, theta),
        multipliers=multipliers,
    )
