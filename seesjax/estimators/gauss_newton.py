"""Minimise moments whose second derivatives are too costly, by Gauss–Newton with a correction.

Gauss–Newton alone creeps where the moments do not vanish. What it leaves out of the Hessian is
learnt from successive Jacobians, as Dennis, Gay and Welsch (1981) proposed.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from seesjax.kinds.equations import cost_of
from seesjax.kinds.exact import by_gauss_newton
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.solvable import Solvable
from seesjax.model.moments import Moments
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.status import Status

# Operations, to differentiate the moments once in every parameter.
_COSTLY = 2e8
# A squared distance in standard errors. The last step is still taken.
_TOLERANCE = 1e-8
# Over a longer squared step, the Jacobian changes too much to teach anything.
_LEARNS_WITHIN = 100.0


class _Trial(NamedTuple):
    """A point, and what was known at the one that the step `left`."""

    point: Point
    left: Array
    gradient: Array
    jacobian: Array
    correction: Array


def suits(system: Solvable, parameters: int) -> bool:
    criterion = system.criterion
    plain = isinstance(criterion, Moments) and not (criterion.is_simulated or system.search)
    return plain and parameters * cost_of(system).of_loglik > _COSTLY


def search(system: Any, start: Point, box: Box, max_steps: Any) -> Outcome:
    """The outcome's point is a `_Trial`, and its details are a `Reduction`."""

    def probe(last: _Trial) -> Probe:
        theta = box.clip(last.point.theta)
        solved = system.solve(last.point.beta, theta)
        point, move = Point(solved.point, theta), theta - last.left
        pushes = system.changes(point, Point(None, xp.eye(len(theta))))[1]
        found, misses, jacobian = by_gauss_newton(system, point, -solved.factor.solve(pushes))
        correction = _corrected(last, move, found.gradient, misses @ (jacobian - last.jacobian))
        correction = xp.where(move @ found.information @ move < _LEARNS_WITHIN, correction, 0.0)
        found = found._replace(information=found.information + correction)
        step = box.ascent(theta, found.gradient, found.information)
        here = _Trial(point, theta, found.gradient, jacobian, correction)
        ahead = jax.tree.map(xp.zeros_like, here)._replace(
            point=Point(solved.step + follow(found.slopes, step.theta), step.theta)
        )
        failure = xp.where(xp.all(solved.found), 0, Status.NO_EQUILIBRIUM)
        return Probe(here, ahead, -found.value, step.gain, step.distance, found, failure)

    size = len(start.theta)
    jacobian, none = xp.zeros((len(system.criterion.root), size)), xp.zeros((size, size))
    first = _Trial(start, start.theta, xp.zeros(size), jacobian, none)
    return newton(probe, first, _TOLERANCE, max_steps, shown=True)


def _corrected(last: _Trial, move: Array, gradient: Array, wanted: Array) -> Array:
    """The least change after which the correction turns the last move into `wanted`."""
    old, change = last.correction, last.gradient - gradient
    old, bend = old * xp.fmin(1.0, xp.abs((move @ wanted) / (move @ old @ move))), move @ change
    miss, change = wanted - old @ move, change / bend
    new = xp.outer(miss, change) + xp.outer(change, miss) - (miss @ move) * xp.outer(change, change)
    return xp.where(bend > 0, old + new, last.correction)
