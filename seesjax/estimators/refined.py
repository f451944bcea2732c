"""The likelihood of a model that can only solve itself to some resolution, as by quadrature.

Such a solution is costly, and so are its second derivatives. The search therefore steps on the
scores' outer product, corrects that by the last few secants, and takes one Hessian at the end,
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
from seesjax.numerics.arrays import each, on_host, segment_sum, select, when, while_loop, xp
from seesjax.numerics.box import Box, Step
from seesjax.numerics.driver import drive
from seesjax.numerics.newton import Newton, Outcome, Probe
from seesjax.status import Status

# Squared distances, in standard errors. A climb ends at the first. Within the second, one step on
# the Hessian leaves far less than the quadrature's own error.
_TOLERANCE, _ENOUGH = 1e-4, 1e-3
# A Hessian serves until θ has moved so far for each parameter: with few of them, and with many.
_STALE, _MOST_ROUNDS = (0.01**2, 0.1**2), 4
# Steps are within the model's reach, so only the error of its quadrature can refuse a shorter one.
_SHORTEST = 2e-3
# In standard errors.
_DIFFERENCE = 1e-3
# How many steps are remembered, the least share of the supposed bend that one may leave, and how
# many times as long they may together make the next.
_SECANTS, _LEAST_BEND, _LONGEST = 10, 0.3, 10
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
        optimum = _maximise(system, rougher, start, box, self.max_steps)
        if self.asked:
            return optimum
        loglik, gradient = at(self.level + 1).gradient(optimum.theta)
        reference = Reference(loglik, gradient, optimum.information, xp.isfinite(loglik))
        # A search that the roughness of this level stopped near the peak is the check's to judge.
        rough = (optimum.status == Status.STALLED) & (optimum.distance < xp.sum(box.free))
        status = xp.where(rough, Status.CONVERGED, optimum.status)
        return dataclasses.replace(optimum, status=status, reference=reference)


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
    def reach(self, theta: Array) -> Array:
        return self.model.reach(self.named(theta), self.data, self.criterion.weights)

    @kernel
    def report(self, theta: Array) -> Fitted:
        return dataclasses.replace(self.fitted(self.solution(theta), theta), inputs=None)

    def _terms(self, theta: Array) -> Array:
        return self.terms(self.solution(theta), theta)


class _Trial(NamedTuple):
    """θ, and the gradient at the point that the step `left`.

    `moves` and `changes` are the last steps, and the falls in the gradient along them.
    """

    theta: Array
    left: Array
    gradient: Array
    moves: Array
    changes: Array


class _Round(NamedTuple):
    """Where a search ended, and the last Hessian, which was `taken` at some θ or else is NaN."""

    theta: Array
    hessian: Array
    taken: Array
    number: Array
    steps: Array
    going: Array
    status: Array
    loglik: Array
    distance: Array
    terms: Array
    scores: Array


def _maximise(
    system: _Likelihood, rougher: _Likelihood, start: Array, box: Box, max_steps: Any
) -> Optimum:
    """Climb, take the Hessian, and climb again on that, until it holds where the climb ends."""
    weights, size = system.criterion.weights, len(start)
    stale = _STALE[size > _FEW] * size

    def once_more(last: _Round) -> _Round:
        tolerance = xp.where(last.number == 0, stale / 3, _TOLERANCE)
        outcome = _climb(system, last, box, tolerance, max_steps - last.steps)
        at, (terms, scores) = outcome.probe.point, outcome.probe.details
        outer, moved = (weights[:, None] * scores).T @ scores, at.theta - last.taken
        near = outcome.probe.distance < size
        due = near & ~(xp.abs(moved @ last.hessian @ moved) < stale)
        known = select(near, last.hessian, outer), last.taken
        hessian, taken = when(due, lambda _: (_hessian(rougher, at, outer, box), at.theta), known)
        step = box.ascent(at.theta, at.gradient, hessian, cautious=True)
        done, steps = step.distance < _ENOUGH, last.steps + outcome.steps
        going = due & ~done & (steps < max_steps) & (last.number + 1 < _MOST_ROUNDS)
        status = xp.where(outcome.converged, Status.STALLED, outcome.status)
        return _Round(
            box.clip(at.theta + xp.where(done, step.theta, 0.0)),
            hessian,
            taken,
            last.number + 1,
            steps,
            going,
            xp.where(done, Status.CONVERGED, status),
            xp.where(done, step.gain / 2, 0.0) - outcome.probe.merit,
            step.distance,
            terms,
            scores,
        )

    count, nan, blank = xp.int64(0), xp.float64(xp.nan), xp.zeros((len(weights), size))
    unknown = nan * xp.eye(size), nan * start, count, count, xp.array(True), count, nan, nan
    end = while_loop(lambda x: x.going, once_more, _Round(start, *unknown, blank[:, 0], blank))
    return _optimum(system, end)


def _climb(system: _Likelihood, last: _Round, box: Box, tolerance: Array, steps: Any) -> Outcome:
    weights = system.criterion.weights

    def probe(trial: _Trial) -> Probe:
        theta = box.clip(trial.theta)
        terms, scores = system.scores(theta)
        gradient, outer = weights @ scores, (weights[:, None] * scores).T @ scores
        moves = xp.vstack([trial.moves[1:], theta - trial.left])
        changes = xp.vstack([trial.changes[1:], trial.gradient - gradient])
        now = _Trial(theta, theta, gradient, moves, changes)
        information = _by_secants(xp.where(last.number == 0, outer, last.hessian), now)
        step = _within(system.reach(theta), box, now, information)
        ahead = jax.tree.map(xp.zeros_like, now)._replace(theta=step.theta)
        merit = -system.criterion.total(terms)
        return Probe(now, ahead, merit, step.gain, step.distance, (terms, scores))

    start, past = last.theta, xp.zeros((_SECANTS, len(last.theta)))
    search = Newton(tolerance, steps, shown=True, shortest=_SHORTEST)
    return drive(search, probe, _Trial(start, start, 0 * start, past, past))


def _within(reach: Array, box: Box, at: _Trial, information: Array) -> Step:
    """The step uphill, with more curvature in each parameter that would go beyond its reach.

    Where scores vanish, as do those of a rare type, their product would allow any leap.
    """
    free = box.free & ~box.blocks(at.theta, at.gradient)

    def damp(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        root, _ = linalg.inverse_root(state[1], free)
        excess = xp.where(free, xp.abs(root @ (at.gradient @ root)) / reach - 1, 0.0)
        added = xp.where(excess > 0, excess / xp.sum(root**2, axis=1), 0.0)
        return state[0] + 1, state[1] + xp.diag(added), excess.max()

    first = xp.int64(0), information, xp.float64(1)
    damped = while_loop(lambda state: (state[0] < 20) & (state[2] > 0.1), damp, first)[1]
    step = box.ascent(at.theta, at.gradient, damped, cautious=True)
    return step._replace(distance=box.ascent(at.theta, at.gradient, information).distance)


def _by_secants(information: Array, at: _Trial) -> Array:
    """The information after a BFGS update for each of the last steps, with Powell's damping."""

    def update(state: tuple[Any, Array]) -> tuple[Any, Array]:
        number, matrix = state
        move, change = at.moves[number], at.changes[number]
        expected = matrix @ move
        bend, supposed = move @ change, move @ expected
        share = xp.where(
            bend < _LEAST_BEND * supposed, (1 - _LEAST_BEND) * supposed / (supposed - bend), 1.0
        )
        change = share * change + (1 - share) * expected
        gained = (
            xp.outer(change, change) / (move @ change) - xp.outer(expected, expected) / supposed
        )
        return number + 1, xp.where(supposed > 0, matrix + gained, matrix)

    return (
        while_loop(lambda state: state[0] < _SECANTS, update, (xp.int64(0), information))[1]
        * (1 - 1 / _LONGEST)
        + information / _LONGEST
    )


def _hessian(system: _Likelihood, at: _Trial, outer: Array, box: Box) -> Array:
    """Minus the Hessian. The outer product stands in for the parameters that cannot move."""
    movable = box.free & ~(box.on_bound(at.theta) & box.blocks(at.theta, at.gradient))
    # The ridge keeps a difference short along a flat direction.
    metric = outer + 1e-7 * xp.diag(xp.diagonal(outer))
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
    loglik, scores = system.criterion.total(terms), xp.zeros((len(terms), size))
    status = xp.where(xp.isfinite(loglik), Status.CONVERGED, Status.NOT_FINITE)
    none = xp.int64(0)
    found = xp.eye(size), theta, none, none, none, status, loglik, xp.float64(0), terms, scores
    return _optimum(system, _Round(theta, *found))


def _optimum(system: _Likelihood, end: _Round) -> Optimum:
    def levels(moves: Array) -> Array:
        return each(lambda move: system.criterion.total(system.value(end.theta + move)), moves)

    terms, scores, fitted = end.terms, end.scores, system.report(end.theta)
    if UNIT in system.data:
        terms, scores = (segment_sum(x, system.data[UNIT], len(x)) for x in (terms, scores))
    status = xp.where(system.contradicts(fitted), Status.WRONG_SOLUTION, end.status)
    found = end.loglik, end.distance, end.steps, end.hessian
    return Optimum(end.theta, status, *found, terms, scores, levels, fitted)
