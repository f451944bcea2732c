"""Maximise ℓ − ωρ: over (β, θ) for the joint algorithm, over β alone for an inner solve."""

import numpy as np
from jax.typing import ArrayLike

from seesjax.kinds.problem import Problem, Profile, Weights
from seesjax.kinds.scored import Point, follow, project
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.status import Status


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
        theta = point.theta if box is None else box.clip(point.theta)
        here = Point(point.beta, theta)
        found = problem.derivatives(here, weights)
        factor, damped = problem.curvature(here, weights, found.beta_beta)
        solved = factor.solve(xp.dstack([found.beta, found.score.beta, found.beta_theta]))
        correction, multiplier, slopes = solved[..., 0], solved[..., 1], -solved[..., 2:]
        gain, merit = xp.sum(found.beta * correction), -found.criterion
        profile = Profile(
            found.loglik, found.penalty, found.score, slopes, correction, multiplier, damped
        )
        if box is None:
            step = Point(correction, xp.zeros_like(theta))
            return Probe(here, step, merit, gain, xp.abs(gain), profile)

        information = project(Point(found.beta_theta, found.theta_theta), slopes)
        gradient = project(Point(found.beta, found.theta), slopes)
        move = box.ascent(theta, gradient, information, cautious=found.beta_beta is None)
        bends = 2 * weights.omega
        if found.beta_beta is not None:
            bends = xp.diagonal(found.beta_beta, axis1=1, axis2=2)[..., None]
        rounding = np.finfo(float).eps * xp.sum(xp.abs(bends) * slopes**2, axis=(0, 1))
        step = Point(correction + follow(slopes, move.theta), move.theta)
        profile = profile._replace(
            information=information, variance=move.variance, rounding=rounding
        )
        return Probe(here, step, merit, gain + move.gain, xp.abs(gain) + move.distance, profile)

    outcome = newton(probe, start, tolerance, max_steps, shown=box is not None)
    at_saddle = outcome.converged & outcome.probe.details.damped
    return outcome._replace(status=xp.where(at_saddle, Status.NOT_A_MAXIMUM, outcome.status))
