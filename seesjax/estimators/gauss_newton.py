"""Minimise moments whose second derivatives are too costly, by Gauss–Newton with a correction.

Gauss–Newton alone creeps where the moments do not vanish. What it leaves out of the Hessian is
learnt from successive Jacobians.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from seesjax.kinds.equations import cost_of
from seesjax.kinds.exact import Reduction, by_gauss_newton
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.solvable import Patience, Solvable
from seesjax.model.moments import Moments
from seesjax.numerics.arrays import on_host, while_loop, xp
from seesjax.numerics.box import Box, Step
from seesjax.numerics.newton import Outcome, Probe, newton
from seesjax.numerics.secants import structured
from seesjax.status import Status

# Operations, to differentiate a model once in every parameter. A fused program must hold Newton's
# method too, so it takes this search only where that much is saved at each step.
_WORTH_FUSING = 5e8
# A squared distance in standard errors. The last step is still taken.
_TOLERANCE = 1e-8
# Over a longer squared step, the Jacobian changes too much to teach anything.
_LEARNS_WITHIN = 100.0
# The first step may move p by this share of its size. It is p that makes the moments bend, so a
# parameter that leaves it alone may go any distance.
_FIRST_RADIUS = 0.15
# The squared step that ends a solve, for each squared standard error that is still to go.
_FORCING = 1e-6


class _Trial(NamedTuple):
    """A point, and what was known at the one that the step `left`.

    `sways` are the most that each parameter has moved p, squared. They measure a step.
    """

    point: Point
    left: Array
    value: Array
    distance: Array
    gradient: Array
    jacobian: Array
    correction: Array
    sways: Array


def suits(system: Solvable, parameters: int) -> bool:
    """A model that is small enough to share one kernel has its second derivatives for nothing."""
    criterion = system.criterion
    if not isinstance(criterion, Moments) or criterion.is_simulated or system.search:
        return False
    if on_host():
        return not system.shared_directions
    return cost_of(system).of_all(parameters) > _WORTH_FUSING


def search(system: Any, start: Point, box: Box, max_steps: Any) -> Outcome:
    """The outcome's point is a `_Trial`, and its details are a `Reduction`."""

    def probe(last: _Trial) -> Probe:
        theta = box.clip(last.point.theta)
        enough = Patience(tolerance=_FORCING * xp.minimum(last.distance, 1.0))
        solved = system.solve(last.point.beta, theta, enough)
        point, move = Point(solved.point + solved.step, theta), theta - last.left
        pushes = system.changes(point, Point(None, xp.eye(len(theta))))[1]
        found, misses, jacobian = by_gauss_newton(system, point, -solved.factor.solve(pushes))
        change, wanted = last.gradient - found.gradient, misses @ (jacobian - last.jacobian)
        correction = structured(last.correction, move, change, wanted)
        correction = xp.where(move @ found.information @ move < _LEARNS_WITHIN, correction, 0.0)
        found = found._replace(information=found.information + correction)
        sways = xp.mean((found.slopes / (1 + xp.abs(point.beta[..., None]))) ** 2, axis=(0, 1))
        sways = xp.fmax(sways, last.sways)
        step = _within(_radius(last, move, found.value), sways, box, theta, found)
        here = _Trial(
            point, theta, found.value, step.distance, found.gradient, jacobian, correction, sways
        )
        ahead = jax.tree.map(xp.zeros_like, here)._replace(
            point=Point(follow(found.slopes, step.theta), step.theta)
        )
        failure = xp.where(xp.all(solved.found), 0, Status.NO_EQUILIBRIUM)
        return Probe(here, ahead, -found.value, step.gain, step.distance, found, failure)

    size, zero = len(start.theta), xp.float64(0)
    jacobian, none = xp.zeros((len(system.criterion.root), size)), xp.zeros((size, size))
    first = _Trial(start, start.theta, zero, zero, none[0], jacobian, none, none[0])
    return newton(probe, first, _TOLERANCE, max_steps, shown=True)


def _radius(last: _Trial, move: Array, value: Array) -> Array:
    """How long the next step may be, by how well the last one kept its promise."""
    bend = xp.sum((last.jacobian @ move) ** 2) + move @ last.correction @ move
    kept = (value - last.value) / (last.gradient @ move - bend / 2)
    length = xp.sqrt(last.sways @ move**2)
    growth = xp.where(kept > 0.75, 3.0, xp.where(kept > 0.25, 1.0, 0.5))
    # Near the peak a step is short of itself, and rounding blurs its gain.
    return xp.where((length > 0) & (last.distance > 1e-2), growth * length, _FIRST_RADIUS)


def _within(radius: Array, sways: Array, box: Box, theta: Array, found: Reduction) -> Step:
    """Levenberg and Marquardt's step, damped until it is no longer than the radius."""
    full = box.ascent(theta, found.gradient, found.information)

    def damp(state: tuple[Array, Step]) -> tuple[Array, Step]:
        damped = found.information + xp.diag(state[0] * sways)
        return 2 * state[0], box.ascent(theta, found.gradient, damped)

    first = 1e-3 * full.distance / (sways @ full.theta**2), full
    _, step = while_loop(lambda state: sways @ state[1].theta ** 2 > radius**2, damp, first)
    return step._replace(distance=full.distance)
