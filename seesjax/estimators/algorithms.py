"""The paper's algorithms. Each finds θ at one ω."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from seesjax.estimators.omega import Rung
from seesjax.kinds.penalised import maximise_penalised
from seesjax.kinds.problem import Problem, Profile, Weights
from seesjax.kinds.scored import Point, follow
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box, Step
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
    """Where θ may go, and when to stop. `tolerance` is a squared distance in standard errors.

    `near_limit` says that ω is large, and that the estimate will be checked against ω = ∞.
    """

    box: Box
    tolerance: Any
    max_steps: Any
    near_limit: bool = False


class _Outer(NamedTuple):
    """An outer objective at β̂(θ)."""

    step: Step
    merit: Array
    information: Array
    jacobian: Array | None = None


def joint(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """Maximise ℓ − ωρ over (β, θ). The information is the Schur complement."""
    weights = weights._replace(roughness=_JOINT_ROUGHNESS * weights.roughness)
    outcome = maximise_penalised(problem, start, search.box, weights, *search[1:3])
    profile = outcome.probe.details
    swamped = outcome.converged & xp.any(profile.rounding * profile.variance > _MOST_ROUNDING)
    return Rung(
        outcome.point,
        xp.where(swamped, Status.OMEGA_TOO_LARGE, outcome.status),
        outcome.steps,
        outcome.probe.distance,
        profile.loglik,
        profile.penalty,
        profile.slopes,
        profile.information,
        profile.variance,
    )


def nested(problem: Problem, start: Point, weights: Weights, search: Search) -> Rung:
    """Maximise ℓ(β̂(θ), θ), where β̂(θ) maximises ℓ − ωρ."""
    likelihood = problem.near_limit if search.near_limit else problem.outer_likelihood

    def outer(point: Point, profile: Profile) -> _Outer:
        value, gradient, information = likelihood(point, profile, weights)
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
        gradient, hessian = problem.response(point, profile.slopes)
        score, information = gradient[:size], -hessian[:size, :size]
        jacobian = information - hessian[:size, size:]
        inverse = linalg.inverse(jacobian, ~box.blocks(theta, score))
        merit = box.ascent(theta, score, information).distance
        variance = xp.abs(xp.diagonal(inverse @ information @ inverse.T))
        move = box.cut(theta, inverse @ score)
        step = Step(move, xp.minimum(merit, xp.abs(score @ move)), merit, variance)
        return _Outer(step, merit, information, jacobian)

    return _search_along_profile(outer, problem, start, weights, search)


ALGORITHMS = {each.__name__: each for each in (joint, nested, approximate, alternating)}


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

    # Where equilibria merge β̂(θ) has a kink, at which standard errors mean nothing. So unlike the
    # exact estimators, this search must not stop on one.
    outcome = newton(probe, start, search.tolerance, search.max_steps, shown=True)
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
