"""The exact estimator in orthogonal coordinates, for parameters that are all but alike.

A Hessian squares the scores' conditioning, so rounding hides what tells 1, x and x² apart when x
is a date. Derivatives that are taken along orthogonal directions keep those digits.
"""

import dataclasses

from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.estimators.exact import Exact
from seesjax.estimators.fixed_point import nested_fixed_point
from seesjax.kinds.registry import system_of
from seesjax.kinds.rotated import Rotated
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.solvable import Solvable
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics import linalg
from seesjax.numerics.arrays import each, on_host, xp
from seesjax.numerics.box import Box
from seesjax.status import Status

# The share of a parameter's scores that the others leave. Below the first it may be rounding, and
# above the second an ordinary search would have seen it.
_ROUNDING, _PLAIN = 1e-12, 1e-5
# One standard error away, a regular log-likelihood has fallen by about a half.
_LEAST_FALL, _MOST_FALL = 0.1, 2.5


class Orthogonal(Exact):
    """Only parameters that are free and have no bounds are mixed, so the box stays as it is."""

    @property
    def label(self) -> str:
        return "the exact estimator in orthogonal coordinates"

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        plain, size = system_of(model, data, criterion), len(start)
        mixed, basis = box.free & xp.isinf(box.lower) & xp.isinf(box.upper), xp.eye(size)
        # Where instruments are alike too, rounding blurs the first scores, so it takes two passes.
        roots = []
        for _ in range(2):
            roots.append(_triangle(Rotated(plain, start, basis).sharing(size + 1), start, mixed))
            basis = basis @ linalg.lu(roots[-1]).solve(xp.eye(size))
            basis = xp.where(xp.outer(mixed, mixed), basis, xp.eye(size))
        own = xp.min(1 / xp.diagonal(basis) / xp.linalg.norm(roots[0], axis=0))
        helps = (own > _ROUNDING) & (own < _PLAIN)
        if on_host() and not helps:
            stopped = nested_fixed_point(Rotated(plain, start, xp.eye(size)), start, box, 1)
            return dataclasses.replace(stopped, status=xp.int64(Status.UNIDENTIFIED))
        system = Rotated(plain, start, basis).sharing(size + 1)
        found = nested_fixed_point(system, start, box, self.max_steps)
        status = xp.where(helps & _falls(system, found, mixed), found.status, Status.UNIDENTIFIED)
        return dataclasses.replace(found, status=status, axes=(start, basis))


def _triangle(system: Solvable, theta: Array, mixed: Array) -> Array:
    """R in the QR decomposition of the `mixed` parameters' scores, with a positive diagonal."""
    point, slopes = _equilibrium(system, system.guess(theta), theta)
    scores = system.criterion.information_root(system.measure(point, slopes, False)[1])
    root = xp.linalg.qr(xp.vstack([xp.where(mixed, scores, 0.0), xp.diag(1.0 * ~mixed)]), "r")
    return root * xp.sign(xp.diagonal(root))[:, None]


def _equilibrium(system: Solvable, near: Array, theta: Array) -> tuple[Point, Array]:
    """The solution, and its derivatives in θ."""
    solved = system.solve(near, theta)
    point = Point(solved.point, theta)
    return point, -solved.factor.solve(system.changes(point, Point(None, xp.eye(len(theta))))[1])


def _falls(system: Solvable, found: Optimum, mixed: Array) -> Array:
    """Whether ℓ, solved anew, bends as the information says. Along magnified noise it does not."""
    start = system.guess(found.theta)
    point, slopes = _equilibrium(system, found.fitted.p.reshape(start.shape), found.theta)
    moves = linalg.inverse_root(found.information, mixed)[0].T

    def fall(move: Array) -> Array:
        theta = point.theta + move
        solved = system.solve(point.beta + follow(slopes, move), theta)
        return found.loglik - system.score(Point(solved.point, theta))[0]

    falls = each(fall, moves)
    return xp.all(((falls > _LEAST_FALL) & (falls < _MOST_FALL)) | ~moves.any(axis=1))
