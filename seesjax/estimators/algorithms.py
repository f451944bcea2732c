"""The three ways to find θ at one ω: joint, nested and alternating."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.estimators.omega import Purpose, Rung
from seesjax.problems.penalised import Point, Profile, follow, maximise_penalised
from seesjax.problems.problem import Problem, Weights
from seesjax.solvers import implicit, linalg
from seesjax.solvers.box import Box, Step, second_order
from seesjax.solvers.newton import Probe, newton
from seesjax.solvers.staging import stage
from seesjax.status import Status

# Squared distances, in standard errors. An inner solve can stop early, because the outer
# objective corrects for its remaining step, and the next inner solve takes that step.
_LAST_TOLERANCE = 1e-8
_FIRST_TOLERANCE = 1e-4
_INNER_TOLERANCE = 1e-3
_WARM_UP_TOLERANCE = 1.0
_INNER_STEPS = 40
# With its exact Hessian, an outer search that is going well takes far fewer steps than this.
_PATIENCE = 20
# As a share of a variance.
_MOST_ROUNDING = 0.02


class _Outer(NamedTuple):
    """An outer objective at β̂(θ)."""

    step: Step
    merit: Array
    loglik: Array
    information: Array
    jacobian: Array | None = None


def joint(
    problem: Problem, box: Box, max_steps: Any, start: Point, weights: Weights, purpose: Purpose
) -> Rung:
    """Maximise ℓ − ωρ over (β, θ). The information is the Schur complement."""
    # Here roughness pulls on θ itself, whatever ω is, so little of it can be allowed.
    weights = weights._replace(roughness=weights.roughness * jnp.where(purpose.warm_up, 1, 3e-3))
    tolerance = _tolerance(purpose)
    outcome = maximise_penalised(problem, start, box, weights, tolerance, max_steps)
    profile = outcome.probe.details
    swamped = outcome.converged & jnp.any(profile.rounding * profile.variance > _MOST_ROUNDING)
    return Rung(
        outcome.point,
        jnp.where(swamped, Status.OMEGA_TOO_LARGE, outcome.status),
        outcome.steps,
        outcome.probe.distance,
        profile.loglik,
        profile.penalty,
        profile.slopes,
        profile.information,
        profile.variance,
    )


def nested(
    problem: Problem, box: Box, max_steps: Any, start: Point, weights: Weights, purpose: Purpose
) -> Rung:
    """Maximise ℓ(β̂(θ), θ), where β̂(θ) maximises ℓ − ωρ. The outer Hessian is exact."""

    def outer(point: Point, profile: Profile) -> _Outer:
        value, gradient, information = outer_likelihood(problem, point, profile, weights)
        return _Outer(box.ascent(point.theta, gradient, information), -value, value, information)

    return _around_inner_solve(outer, problem, box, max_steps, start, weights, purpose)


def outer_likelihood(
    problem: Problem, point: Point, profile: Profile, weights: Weights
) -> tuple[Array, Array, Array]:
    """ℓ(β̂(θ), θ), its gradient (the paper's Proposition) and minus its Hessian."""

    def over_rows(part: Problem) -> tuple[Array, Array, Array]:
        read = part.reader(point.theta)
        values, direction = read(point.beta, profile.slopes), read(profile.multiplier)

        def lagrangian(move: Array) -> Array:
            # λ·∇ᵦ(ℓ − ωρ) is the criterion's derivative in the direction λ.
            _, stationarity, (loglik, _) = jax.jvp(
                lambda values: part.penalised(values, point.theta + move, weights),
                (values(move),),
                (direction(move),),
                has_aux=True,
            )
            return loglik + stationarity

        return implicit.along_constraint(lagrangian, len(point.theta))

    value, gradient, information = problem.total(over_rows)
    # The roughness term's share is linear in β.
    bending = problem.roughness_gradient(profile.multiplier, weights)
    tilt = jnp.sum(bending[..., None] * profile.slopes, axis=(0, 1))
    return value + jnp.sum(bending * point.beta), gradient + tilt, information


def alternating(
    problem: Problem, box: Box, max_steps: Any, start: Point, weights: Weights, purpose: Purpose
) -> Rung:
    """Find the θ that maximises the best-response likelihood with β held at β̂(θ).

    Plain alternation reaches that point at a linear rate, if at all. Here each θ step allows
    for how β̂ will respond, which is Newton's method for the same fixed point.
    """

    def outer(point: Point, profile: Profile) -> _Outer:
        theta, size = point.theta, len(point.theta)

        def over_rows(part: Problem) -> tuple[Array, Array, Array]:
            values = part.reader(theta)(point.beta, profile.slopes)

            def response(x: Array) -> Array:
                return part.loglik(values(x[:size], x[size:]), theta + x[:size], respond=True)

            return second_order(response, jnp.zeros(2 * size))

        loglik, gradient, hessian = problem.total(over_rows)
        score, information = gradient[:size], -hessian[:size, :size]
        jacobian = information - hessian[:size, size:]
        inverse = linalg.inverse(jacobian, ~box.blocks(theta, score))
        merit = box.ascent(theta, score, information).distance
        variance = jnp.abs(jnp.diagonal(inverse @ information @ inverse.T))
        move = box.cut(theta, inverse @ score)
        step = Step(move, jnp.minimum(merit, jnp.abs(score @ move)), merit, variance)
        return _Outer(step, merit, loglik, information, jacobian)

    return _around_inner_solve(outer, problem, box, max_steps, start, weights, purpose)


def _around_inner_solve(
    outer: Callable[[Point, Profile], _Outer],
    problem: Problem,
    box: Box,
    max_steps: Any,
    start: Point,
    weights: Weights,
    purpose: Purpose,
) -> Rung:
    # A joint solve is one inner solve with θ set free, so the program holds that loop only once.
    jointly = purpose.joint
    inner_box = box._replace(free=box.free & jointly)
    tolerance = jnp.where(jointly, _tolerance(purpose), _INNER_TOLERANCE)
    inner_steps = jnp.where(jointly, max_steps, _INNER_STEPS)
    outer_steps = jnp.where(purpose.may_fall_back, jnp.minimum(max_steps, _PATIENCE), max_steps)

    def probe(point: Point) -> Probe:
        inner = maximise_penalised(problem, point, inner_box, weights, tolerance, inner_steps)
        point, profile = inner.probe.point, inner.probe.details
        # The warm-up has no use for the outer objective, which costs as much as an inner step.
        evaluate, blank = stage(lambda at: outer(*at), (point, profile))
        found = lax.cond(purpose.warm_up, lambda _: blank, evaluate, (point, profile))
        move = jnp.where(jointly, 0.0, found.step.theta)
        step = Point(
            inner.probe.step.beta + follow(profile.slopes, move), inner.probe.step.theta + move
        )
        distance = jnp.where(jointly, 0.0, found.step.distance + 1e-2 * inner.probe.distance)
        details = found, profile.penalty, profile.slopes, inner.steps
        return Probe(point, step, found.merit, found.step.gain, distance, details, inner.status)

    outcome = newton(probe, start, _tolerance(purpose), outer_steps)
    found, penalty, slopes, inner_steps = outcome.probe.details
    return Rung(
        outcome.point,
        outcome.status,
        jnp.where(jointly, inner_steps, outcome.steps),
        outcome.probe.distance,
        found.loglik,
        penalty,
        slopes,
        found.information,
        found.step.variance,
        found.jacobian,
    )


def _tolerance(purpose: Purpose) -> Array:
    tolerance = jnp.where(purpose.may_be_last, _LAST_TOLERANCE, _FIRST_TOLERANCE)
    return jnp.where(purpose.warm_up, _WARM_UP_TOLERANCE, tolerance)
