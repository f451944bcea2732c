"""The likelihood of a model that can only solve itself to some resolution, as by quadrature.

Such a solution is costly, and so are its second derivatives. The search therefore steps on the
scores' outer product, corrects that by secants as the peak nears, and takes one Hessian at the end,
by differences of the gradient. The next finer resolution checks the estimate, and is its remedy.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from seesjax._jax.kernels import kernel, optimised_kernel
from seesjax.errors import ModelError
from seesjax.estimators.base import Estimator, Optimum, Remedy
from seesjax.estimators.exact import MLE, MPEC
from seesjax.estimators.sees import AMLE, SEES
from seesjax.kinds.exact import Reference
from seesjax.kinds.finite.solved import SolvedSystem
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT, Criterion
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.arrays import each, on_host, segment_sum, select, when, xp
from seesjax.numerics.box import Box
from seesjax.numerics.newton import Probe, newton
from seesjax.status import Status

# Squared distances, in standard errors. The search ends at the first, or has done enough at the
# second if the error of the quadrature hides any further gain.
_TOLERANCE, _ENOUGH = 1e-6, 0.02**2
# The Hessian is taken within the first of the peak, or within the second if the search starts
# there. It serves until θ has moved by the third.
_NEAR, _STARTS_NEAR, _STALE = 3e-3, 4.0, 0.3**2
# In standard errors.
_DIFFERENCE = 0.01
# Once a step gains less than this for each parameter, ℓ is near enough to a quadratic for secants.
_SLOW_GAIN = 0.25
_LONGEST_STRIDE = 8.0
# With more parameters, a gradient in reverse mode is worth compiling for the Hessian.
_FEW = 24


class Refined(Estimator):
    """Maximum likelihood at one `level` of resolution, or in place of what was `asked` for."""

    asked: str | None = eqx.field(static=True)
    max_steps: Any
    level: int = eqx.field(static=True, default=0)

    @property
    def label(self) -> str:
        return self.asked or f"the likelihood at resolution {self.level}"

    @property
    def efficient(self) -> bool:
        return True

    def check(self, model: Model, data: Data) -> None:
        """Any model that has resolutions will do."""

    def _remedies(self, model: Any, data: Data) -> Iterator[Remedy]:
        for level in itertools.count():
            if level and model.at_resolution(level + 1, data) is None:
                return
            yield Remedy(Refined(None, self.max_steps, level), level <= 1, noisy=True)

    def optimise(
        self, model: Any, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        def at(level: int) -> _Likelihood:
            return _Likelihood(model.at_resolution(level, data), data, criterion)

        if on_host() and not box.free.any():
            return _evaluated(_Likelihood(model, data, criterion), start)
        system = at(self.level)
        rougher = at(self.level - 1) if self.level else system
        optimum = _climb(system, rougher, start, box, self.max_steps)
        if self.asked:
            return optimum
        loglik, gradient = at(self.level + 1).gradient(optimum.theta)
        reference = Reference(loglik, gradient, optimum.information, xp.isfinite(loglik))
        return dataclasses.replace(optimum, reference=reference)


def suited(estimator: Any, model: Model) -> Any:
    """The estimator as it applies to the model. With resolutions, all that are exact coincide."""
    if not (isinstance(estimator, Estimator) and model.defines("at_resolution")):
        return estimator
    chosen = any(getattr(estimator, part, None) for part in ("sieve", "points", "choice"))
    if chosen or not (isinstance(estimator, SEES | AMLE | MLE | MPEC) and estimator.efficient):
        raise ModelError(
            f"{type(model).__name__} solves itself, and refines its own approximation, which rules "
            f"out {estimator.label} as given. Use SEES() with its defaults, or MLE()."
        )
    return Refined(estimator.label, estimator.max_steps)


class _Likelihood(SolvedSystem):
    """ℓ as a function of θ alone."""

    @optimised_kernel
    def scores(self, theta: Array) -> tuple[Array, Array]:
        """The terms and their slopes: by row, if ℓ is a sum over rows, and otherwise by unit.

        A step on the outer product gains at most 1 for each term, so many terms are better.
        """
        rows = {name: column for name, column in self.data.items() if name != UNIT}
        parts = self.replace(data=rows) if self.criterion.adds_rows(self.model) else self
        return self.criterion.slopes(lambda move: parts._terms(theta + move), len(theta))

    @optimised_kernel
    def gradient(self, theta: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: self.criterion.total(self._terms(x)))(theta)

    @optimised_kernel
    def value(self, theta: Array) -> Array:
        return self._terms(theta)

    @kernel
    def report(self, theta: Array) -> Fitted:
        return dataclasses.replace(self.fitted(self.solution(theta), theta), inputs=None)

    def _terms(self, theta: Array) -> Array:
        return self.terms(self.solution(theta), theta)


class _Trial(NamedTuple):
    """θ, and what was known at the point that the step left. The `hessian` is that at `taken`."""

    theta: Array
    left: Array
    loglik: Array
    gradient: Array
    information: Array
    hessian: Array
    taken: Array


def _climb(
    system: _Likelihood, rougher: _Likelihood, start: Array, box: Box, max_steps: Any
) -> Optimum:
    weights, size = system.criterion.weights, len(start)

    def probe(last: _Trial) -> Probe:
        theta, first = box.clip(last.theta), last.loglik == -xp.inf
        terms, scores = system.scores(theta)
        loglik, gradient = system.criterion.total(terms), weights @ scores
        outer = (weights[:, None] * scores).T @ scores
        slow = loglik - last.loglik < _SLOW_GAIN * xp.sum(box.free)
        # Far from the peak the scores share a large mean, which is no part of their variance.
        share = box.ascent(theta, gradient, outer).distance / (weights @ (terms != 0))
        stride = 1 / xp.maximum(1 - share, 1 / _LONGEST_STRIDE)
        information = select(slow, _secant(last, theta, gradient, outer), outer / stride)
        now = _Trial(theta, theta, loglik, gradient, information, last.hessian, last.taken)

        def with_hessian(now: _Trial) -> _Trial:
            hessian = _hessian(rougher, now, outer, box)
            return now._replace(information=hessian, hessian=hessian, taken=theta)

        moved = theta - last.taken
        fresh = xp.abs(moved @ last.hessian @ moved) < _STALE
        near = box.ascent(theta, gradient, information, True).distance
        due = ~fresh & (near < xp.where(first, _STARTS_NEAR, _NEAR)) & ~(loglik < last.loglik - 1)
        now = when(due, with_hessian, now)
        step = box.ascent(theta, gradient, now.information, cautious=True)
        ahead = jax.tree.map(xp.zeros_like, now)._replace(theta=step.theta)
        details = terms, scores, select(fresh | due, now.hessian, outer)
        return Probe(now, ahead, -loglik, step.gain, step.distance, details)

    blank = xp.zeros((size, size))
    first = _Trial(start, start, xp.float64(-xp.inf), 0 * start, blank, blank, start * xp.nan)
    outcome = newton(probe, first, _TOLERANCE, max_steps, shown=True)
    theta, distance = box.clip(outcome.point.theta), outcome.probe.distance
    status = xp.where(distance < _ENOUGH, Status.CONVERGED, outcome.status)
    loglik = -outcome.probe.merit
    return _optimum(system, theta, status, loglik, distance, outcome.steps, *outcome.probe.details)


def _secant(last: _Trial, theta: Array, gradient: Array, outer: Array) -> Array:
    """The BFGS update of the last information or, where ℓ did not bend down, the outer product."""
    move, change = theta - last.left, last.gradient - gradient
    expected = last.information @ move
    bend, supposed = move @ change, move @ expected
    update = xp.outer(change, change) / bend - xp.outer(expected, expected) / supposed
    return xp.where((bend > 0) & (supposed > 0), last.information + update, outer)


def _hessian(system: _Likelihood, at: _Trial, outer: Array, box: Box) -> Array:
    """Minus the Hessian. The outer product stands in for the parameters that cannot move."""
    movable = box.free & ~(box.on_bound(at.theta) & box.blocks(at.theta, at.gradient))
    # The ridge keeps a difference short along a flat direction.
    metric = at.information + 1e-7 * xp.diag(xp.abs(xp.diagonal(at.information)))
    moves = _DIFFERENCE * linalg.inverse_root(metric, movable)[0].T
    inside = xp.all((box.lower <= at.theta + moves) & (at.theta + moves <= box.upper), axis=1)
    moves = xp.where(inside[:, None], moves, -moves)
    moves = xp.clip(moves, (box.lower - at.theta) / 2, (box.upper - at.theta) / 2)

    def moved(move: Array) -> Array:
        theta = at.theta + xp.nan_to_num(move)
        if len(theta) > _FEW:
            return system.gradient(theta)[1]
        return system.criterion.weights @ system.scores(theta)[1]

    def gradient(move: Array) -> Array:
        wanted = xp.any(move != 0) | xp.any(xp.isnan(move))
        return when(wanted, moved, move)

    # NaN stands for θ itself, since a row of zeros is skipped.
    gradients = each(gradient, xp.vstack([xp.nan * at.theta, moves]))
    changes = xp.where(movable[None], gradients[0] - gradients[1:], 0.0)
    inverse = linalg.inverse(moves.T @ moves, movable) @ moves.T
    # Symmetry is imposed along the moves, where the errors are all of one size.
    bends = moves @ changes.T * xp.any(moves != 0, axis=1)[None]
    hessian = inverse @ (bends + bends.T) / 2 @ inverse.T
    return xp.where(xp.outer(movable, movable), hessian, outer)


def _evaluated(system: _Likelihood, theta: Array) -> Optimum:
    """With nothing to estimate, the model's own resolution is affordable."""
    terms, size = system.value(theta), len(theta)
    loglik, nothing = system.criterion.total(terms), xp.zeros((len(terms), size))
    status = xp.where(xp.isfinite(loglik), Status.CONVERGED, Status.NOT_FINITE)
    parts = xp.float64(0), xp.int64(0), terms, nothing, xp.eye(size)
    return _optimum(system, theta, status, loglik, *parts)


def _optimum(system: _Likelihood, theta: Array, status: Array, *rest: Any) -> Optimum:
    loglik, distance, steps, terms, scores, information = rest

    def levels(moves: Array) -> Array:
        return each(lambda move: system.criterion.total(system.value(theta + move)), moves)

    if UNIT in system.data:
        terms, scores = (segment_sum(x, system.data[UNIT], len(x)) for x in (terms, scores))
    fitted = system.report(theta)
    status = xp.where(system.contradicts(fitted), Status.WRONG_SOLUTION, status)
    return Optimum(
        theta, status, loglik, distance, steps, information, terms, scores, levels, fitted
    )
