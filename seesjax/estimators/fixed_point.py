"""Maximise ℓ by solving the model at each θ."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
from jax import Array

from seesjax.estimators import gauss_newton
from seesjax.estimators.base import Optimum
from seesjax.kinds.exact import Reduction, Reference, reduce, with_old_slopes
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.solvable import Patience, Products, Solvable
from seesjax.kinds.system import System
from seesjax.kinds.uniqueness import is_one_of_many
from seesjax.numerics.arrays import on_host, xp
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.numerics.roots import Roots
from seesjax.numerics.secants import bfgs
from seesjax.status import Status

# A trial θ at which an iterative solve takes this many times the usual products, and this many
# more, is too far: Ψ barely contracts there, and a shorter step is cheaper.
_SLOWER, _SPARE_PRODUCTS = 3.0, 30.0
# So is one at which Newton's method, from the predicted p, needs more steps than this.
_TRIAL_STEPS = 12
# A squared distance in standard errors, below which the kinks of single simulated units show.
_SIMULATED = 1e-5
# The same, where each further step takes whole iterative solves. The last step is still taken.
_ITERATIVE = 1e-6
# From this squared distance, one step usually ends the search.
_ONE_STEP = 0.01
# With this many parameters, solving for every slope costs far more than the steps that it saves.
_MANY = 10
# An iterative solve may end on a step this much shorter than the move that led to it.
_FORCING, _LONGEST_LAST_STEP = 0.1, 0.03


class _Trial(NamedTuple):
    """A point, and how far p was `moved` to reach it, relative to its size.

    Iterative solves begin `near` the last slopes and multipliers, with a `budget` of products.
    `merit` and `distance` are those of the point which the step left. With many parameters,
    `left` holds that point's θ, gradient and information.
    """

    point: Point
    moved: Array
    near: Any
    budget: Array
    merit: Array
    distance: Array
    left: Any = None


def nested_fixed_point(
    system: Solvable, start: Array, box: Box, max_steps: Any, as_reference: bool = False
) -> Optimum:
    """Maximise ℓ along the solution of `system`. `as_reference` keeps what its last step saw."""
    system, simulated = system.sharing(len(start) + 1), system.criterion.is_simulated
    tolerance = max(system.tolerance, _ITERATIVE * bool(system.search), _SIMULATED * simulated)
    costly = on_host() and not (simulated or system.search or system.shared_directions)
    inexact = bool(system.search) and not simulated
    many = on_host() and inexact and len(start) >= _MANY

    def probe(trial: _Trial) -> Probe:
        theta, first = box.clip(trial.point.theta), trial.budget == math.inf
        steps = xp.where(first, Patience().steps, _TRIAL_STEPS)
        enough = xp.minimum(_FORCING * trial.moved, _LONGEST_LAST_STEP) ** 2 if inexact else 0.0
        solved = system.solve(trial.point.beta, theta, Patience(steps, trial.budget, enough))
        point = Point(solved.point, theta)
        # A point that is clearly worse will be refused, and needs no second derivatives.
        if costly and solved.found.all() and (merit := -system.score(point)[0]) > trial.merit + 1:
            return Probe(trial, None, merit, xp.nan, xp.inf)
        found = _by_secant(system, point, solved, trial, box, tolerance) if trial.left else None
        if found is None:
            last = trial.distance < (1.0 if many else _ONE_STEP)
            found = reduce(system, point, solved.factor, near=trial.near, last=last)
        step = box.ascent(theta, found.gradient, found.information, cautious=bool(system.search))
        failure = xp.where(xp.all(solved.found), 0, Status.NO_EQUILIBRIUM)
        failure = xp.where(first & ~xp.all(xp.isfinite(solved.merit)), Status.NOT_FINITE, failure)
        # Rough slopes forbid stopping here, but must not hide how near the peak is.
        distance = step.distance + tolerance * xp.minimum((found.roughness / 2) ** 2, 3.0)

        usual = _SLOWER * found.products + _SPARE_PRODUCTS
        near = trial.near and (found.slopes, found.multipliers)
        budget = xp.fmax(usual, xp.where(first, 0, trial.budget))
        left = (theta, found.gradient, found.information) if many else None
        here = _Trial(point, xp.float64(0), near, budget, -found.value, step.distance, left)
        move = solved.step + follow(found.slopes, step.theta)
        moved = xp.sqrt(xp.sum((move / (1 + xp.abs(point.beta))) ** 2))
        ahead = jax.tree.map(xp.zeros_like, here)._replace(
            point=Point(move, step.theta), moved=moved
        )
        return Probe(here, ahead, -found.value, step.gain, distance, found, failure)

    def finish(outcome: Outcome) -> Optimum:
        # On a kink, only this share of the step that the gradient asks for is uphill.
        last, share = outcome.probe.details, outcome.length
        seen = Reference(last.value, share * last.gradient, last.information, outcome.converged)
        return optimum_of(
            system, outcome, outcome.point.point, box, reference=seen if as_reference else None
        )

    p = system.guess(start)
    if gauss_newton.suits(system, len(start)):
        outcome = gauss_newton.search(system, Point(p, start), box, max_steps)
        p, start = outcome.probe.point.point
        # At a bound, where a spread has no slope, only the true Hessian tells a peak from a dip.
        if on_host() and outcome.converged and not _nears_bound(outcome.probe.details, start, box):
            return finish(outcome)
    near = system.search and (xp.zeros((*p.shape, len(start))), xp.zeros_like(p))
    first = _Trial(Point(p, start), xp.float64(0.01 * bool(near)), near, *xp.full(3, math.inf))
    outcome = newton(probe, first, tolerance, max_steps, shown=True, kinks=True)
    if many and outcome.probe.details.roughness == math.inf:
        # A stop on a kink can come at any step, and standard errors must not rest on old slopes.
        fresh = probe(outcome.probe.point._replace(left=None, distance=xp.float64(0)))
        outcome = outcome._replace(probe=outcome.probe._replace(details=fresh.details))
    return finish(outcome)


def _by_secant(
    system: Solvable, point: Point, solved: Roots, trial: _Trial, box: Box, tolerance: float
) -> Reduction | None:
    """A probe with the last slopes. It is None where they serve badly, or the search may end."""
    theta, gradient, information = trial.left
    if not isinstance(solved.factor, Products):
        return None
    found = with_old_slopes(system, point, solved.factor, trial.near, information)
    if not -found.value < trial.merit + _ONE_STEP:
        return found
    information = bfgs(information, point.theta - theta, gradient - found.gradient)
    distance = box.ascent(point.theta, found.gradient, information).distance
    on_course = tolerance / 4 < distance < trial.distance / 2
    return found._replace(information=information) if on_course else None


def _nears_bound(found: Reduction, theta: Array, box: Box) -> Array:
    room = xp.minimum(theta - box.lower, box.upper - theta)
    return xp.any(box.free & ~(room**2 * xp.abs(xp.diagonal(found.information)) > 0.1))


def optimum_of(system: Solvable, outcome: Outcome, point: Point, box: Box, **more: Any) -> Optimum:
    """Where a search on the equations of `system` ended. Its details are a `Reduction`."""
    found: Reduction = outcome.probe.details
    point, status = point._replace(theta=box.clip(point.theta)), outcome.status
    # Naming the cause takes a search of its own, which only the host can leave uncompiled.
    if (
        on_host()
        and isinstance(system, System)
        and system.is_solved_for
        and status != Status.NOT_FINITE
    ):
        many = is_one_of_many(system, point, solved=bool(status != Status.NO_EQUILIBRIUM))
        status = xp.where(many, Status.NOT_UNIQUE, status)
    optimum = Optimum.at(
        system,
        point,
        found.slopes,
        status=status,
        distance=outcome.probe.distance,
        steps=outcome.steps,
        information=found.information,
        **more,
    )
    wrong = system.contradicts(optimum.fitted)
    return dataclasses.replace(optimum, status=xp.where(wrong, Status.WRONG_SOLUTION, status))
