"""The paper's algorithms. Each finds θ at one ω."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.estimators.omega import Rung
from seesjax.kinds.penalised import Point, Profile, follow, maximise_penalised
from seesjax.kinds.problem import Problem, Weights
from seesjax.numerics import linalg
from seesjax.numerics.box import Box, Step, second_order
from seesjax.numerics.newton import Probe, newton
from seesjax.status import Status

# A squared distance, in standard errors. An inner solve can stop early, because the outer
# objective corrects for its remaining step, and the next inner solve takes that step.
_INNER_TOLERANCE = 1e-3
# An inner solve that takes longer has lost its equilibrium, and a shorter step in θ is cheaper.
_INNER_STEPS = 40
# The error that rounding may put in a variance, as a share of it.
_MOST_ROUNDING = 0.02
# In a joint search roughness pulls on θ itself, whatever ω is, so little of it can be allowed.
_JOINT_ROUGHNESS = 3e-3


class Search(NamedTuple):
    """Where θ may go, and when to stop. `tolerance` is a squared distance in standard errors."""

    box: Box
    tolerance: Any
    max_steps: Any


class _Outer(NamedTuple):
    """An outer objective at β̂(θ)."""

    step: Step
    merit: Array
    information: Array
    jacobian: Array | None = None


def joint(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """Maximise ℓ − ωρ over (β, θ). The information is the Schur complement."""
    weights = weights._replace(roughness=_JOINT_ROUGHNESS * weights.roughness)
    outcome = maximise_penalised(problem, start, search.box, weights, *search[1:])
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


def nested(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """Maximise ℓ(β̂(θ), θ), where β̂(θ) maximises ℓ − ωρ. The outer Hessian is exact."""

    def outer(point: Point, profile: Profile) -> _Outer:
        value, gradient, information = outer_likelihood(problem, point, profile, weights)
        return _Outer(search.box.ascent(point.theta, gradient, information), -value, information)

    return _search_along_profile(outer, problem, start, weights, search)


def approximate(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """The nested algorithm's limit as ω grows: β̂(θ) minimises ρ, without regard to the data."""
    return nested(problem, start, weights._replace(likelihood=0.0), search)


def alternating(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """Find the θ that maximises the best-response likelihood with β held at β̂(θ).

    Plain alternation reaches that point at a linear rate, if at all. Here each θ step allows
    for how β̂ will respond, which is Newton's method for the same fixed point.
    """
    box = search.box

    def outer(point: Point, profile: Profile) -> _Outer:
        theta, size = point.theta, len(point.theta)

        def over_rows(part: Problem) -> tuple[Array, Array, Array]:
            values = part.reader(theta)(point.beta, profile.slopes)

            def response(x: Array) -> Array:
                return part.loglik(values(x[:size], x[size:]), theta + x[:size], respond=True)

            return second_order(response, jnp.zeros(2 * size))

        _, gradient, hessian = problem.total(over_rows)
        score, information = gradient[:size], -hessian[:size, :size]
        jacobian = information - hessian[:size, size:]
        inverse = linalg.inverse(jacobian, ~box.blocks(theta, score))
        merit = box.ascent(theta, score, information).distance
        variance = jnp.abs(jnp.diagonal(inverse @ information @ inverse.T))
        move = box.cut(theta, inverse @ score)
        step = Step(move, jnp.minimum(merit, jnp.abs(score @ move)), merit, variance)
        return _Outer(step, merit, information, jacobian)

    return _search_along_profile(outer, problem, start, weights, search)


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

        # Flat in β, it needs no term in β̂''(θ), and so no further solve.
        return second_order(lagrangian, jnp.zeros_like(point.theta))

    value, gradient, hessian = problem.total(over_rows)
    # The roughness term's share is linear in β.
    bending = problem.roughness_gradient(profile.multiplier, weights)
    tilt = jnp.sum(bending[..., None] * profile.slopes, axis=(0, 1))
    return value + jnp.sum(bending * point.beta), gradient + tilt, -hessian


def _search_along_profile(
    outer: Callable[[Point, Profile], _Outer],
    problem: Problem,
    start: Point,
    weights: Weights,
    search: Search,
) -> Rung:
    """Newton's method in θ, with β̂(θ) solved for at each step and then carried along."""

    def probe(point: Point) -> Probe:
        point = point._replace(theta=search.box.clip(point.theta))
        inner = maximise_penalised(problem, point, None, weights, _INNER_TOLERANCE, _INNER_STEPS)
        point, profile = inner.probe.point, inner.probe.details
        found = outer(point, profile)
        move = found.step.theta
        step = Point(inner.probe.step.beta + follow(profile.slopes, move), move)
        distance = found.step.distance + 1e-2 * inner.probe.distance
        details = found, profile.loglik, profile.penalty, profile.slopes
        return Probe(point, step, found.merit, found.step.gain, distance, details, inner.status)

    outcome = newton(probe, start, search.tolerance, search.max_steps)
    found, loglik, penalty, slopes = outcome.probe.details
    return Rung(
        outcome.point,
        outcome.status,
        outcome.steps,
        outcome.probe.distance,
        loglik,
        penalty,
        slopes,
        found.information,
        found.step.variance,
        found.jacobian,
    )
