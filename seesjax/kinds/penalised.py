"""Maximise ℓ − ωρ: over (β, θ) for the joint algorithm, over β alone for an inner solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seesjax.kinds.problem import Problem, Weights
from seesjax.numerics import implicit, linalg
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.status import Status


class Point(NamedTuple):
    """θ, and the coefficients (or the exact p) that go with it."""

    beta: Array
    theta: Array


class Profile(NamedTuple):
    """What one factorisation of the β block yields besides the step.

    `slopes` is dβ̂/dθ, `multiplier` solves the β block against ∇ᵦℓ, and `information` is minus
    the Schur complement. `rounding` is the error to expect on its diagonal, where large terms
    cancel. The last three are None while θ is held still.
    """

    loglik: Array
    penalty: Array
    slopes: Array
    multiplier: Array
    damped: Array
    information: Any = None
    variance: Any = None
    rounding: Any = None


def maximise_penalised(
    problem: Problem,
    start: Point,
    box: Box | None,
    weights: Weights,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Outcome:
    """Newton's method with β eliminated, so a step is linear in the number of blocks.

    Without a `box`, θ is held still.
    """

    def probe(point: Point) -> Probe:
        beta, theta = point.beta, point.theta if box is None else box.clip(point.theta)
        found = problem.derivatives(beta, theta, weights)
        blocks, damped = linalg.damped_cholesky(found.beta_beta)
        factor = problem.curvature(beta, theta, weights, blocks)
        solved = factor.solve(jnp.stack([found.beta, found.loglik_beta], axis=-1))
        correction, multiplier = solved[..., 0], solved[..., 1]

        def stationarity(_: Array, theta: Array) -> Array:
            return found.beta_theta @ theta

        slopes = implicit.sensitivity(stationarity, beta, theta, factor)
        gain = jnp.sum(found.beta * correction)
        profile = Profile(found.loglik, found.penalty, slopes, multiplier, damped)
        here, merit = Point(beta, theta), -found.criterion
        if box is None:
            step = Point(correction, jnp.zeros_like(theta))
            return Probe(here, step, merit, gain, jnp.abs(gain), profile)

        border, flat_slopes = (x.reshape(-1, len(theta)) for x in (found.beta_theta, slopes))
        information = found.theta_theta + linalg.product(border.T, flat_slopes)
        gradient = found.theta + jnp.sum(slopes * found.beta[..., None], axis=(0, 1))
        move = box.ascent(theta, gradient, information)
        bends = jnp.diagonal(found.beta_beta, axis1=1, axis2=2)[..., None]
        rounding = jnp.finfo(float).eps * jnp.sum(jnp.abs(bends) * slopes**2, axis=(0, 1))
        step = Point(correction + follow(slopes, move.theta), move.theta)
        profile = profile._replace(
            information=information, variance=move.variance, rounding=rounding
        )
        return Probe(here, step, merit, gain + move.gain, jnp.abs(gain) + move.distance, profile)

    outcome = newton(probe, start, tolerance, max_steps)
    at_saddle = outcome.converged & outcome.probe.details.damped
    return outcome._replace(status=jnp.where(at_saddle, Status.NOT_A_MAXIMUM, outcome.status))


def follow(slopes: Array, move: Array) -> Array:
    """The first-order change in the coefficients when θ moves."""
    return jnp.sum(slopes * move[None, None, :], axis=-1)
