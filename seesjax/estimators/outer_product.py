"""Maximise a likelihood from its scores alone.

Far from the peak, steps are on the scores' outer product, corrected by the last few secants. Near
it the Hessian is taken, by differences of the gradient, and every later secant corrects that.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from seesjax.kinds.finite.costly import CostlySystem
from seesjax.numerics import linalg
from seesjax.numerics.arrays import each, select, when, while_loop, xp
from seesjax.numerics.box import Box, Step
from seesjax.numerics.driver import drive
from seesjax.numerics.newton import Newton, Outcome, Probe
from seesjax.numerics.secants import bfgs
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
# How many steps are remembered, and how many times as long they may together make the next.
_SECANTS, _LONGEST = 10, 10
# The most times that one step is bent away from the barrier.
_BENDS = 4
# With more parameters, a gradient in reverse mode is worth compiling for the Hessian.
_FEW = 24


class _Trial(NamedTuple):
    """θ, and the gradient at the point that the step `left`.

    `moves` and `changes` are the last steps, and the falls in the gradient along them. `learnt` is
    what all the steps since the last Hessian have made of it.
    """

    theta: Array
    left: Array
    gradient: Array
    moves: Array
    changes: Array
    learnt: Array


class Round(NamedTuple):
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


def maximise(
    system: CostlySystem, rougher: CostlySystem, start: Array, box: Box, max_steps: Any
) -> Round:
    """Climb, take the Hessian, and climb again on that, until it holds where the climb ends."""
    weights, size = system.criterion.weights, len(start)
    stale = _STALE[size > _FEW] * size
    # A rougher system's Hessian costs less than the steps that it saves, so it is taken early.
    first_tolerance = stale / 3 if rougher is system else size / 2

    def once_more(last: Round) -> Round:
        tolerance = xp.where(last.number == 0, first_tolerance, _TOLERANCE)
        outcome = _climb(system, last, box, tolerance, max_steps - last.steps)
        at, (terms, scores) = outcome.probe.point, outcome.probe.details
        outer, moved = (weights[:, None] * scores).T @ scores, at.theta - last.taken
        near = outcome.probe.distance < size
        due = near & ~(moved @ outer @ moved < stale)
        known = select(near, last.hessian, outer), last.taken
        hessian, taken = when(due, lambda _: (_hessian(rougher, at, outer, box), at.theta), known)
        _, push, bend = system.barrier(at.theta)
        if rougher is not system:
            # Along a flat ridge, the rougher system need not be concave where this one peaks.
            lowest = linalg.inverse_root(hessian + bend, box.free & ~box.on_bound(at.theta))[1]
            convex = due & (lowest < 0) & (outcome.probe.distance < _ENOUGH)
            hessian = when(convex, lambda _: _hessian(system, at, outer, box), hessian)
        step = box.ascent(at.theta, at.gradient - push, hessian + bend, cautious=True)
        done, steps = step.distance < _ENOUGH, last.steps + outcome.steps
        going = due & ~done & (steps < max_steps) & (last.number + 1 < _MOST_ROUNDS)
        status = xp.where(outcome.converged, Status.STALLED, outcome.status)
        return Round(
            box.clip(at.theta + xp.where(done, step.theta, 0.0)),
            hessian,
            taken,
            last.number + 1,
            steps,
            going,
            xp.where(done, Status.CONVERGED, status),
            xp.where(done, step.gain / 2, 0.0) + system.criterion.total(terms),
            step.distance,
            terms,
            scores,
        )

    count, nan, blank = xp.int64(0), xp.float64(xp.nan), xp.zeros((len(weights), size))
    unknown = nan * xp.eye(size), nan * start, count, count, xp.array(True), count, nan, nan
    return while_loop(lambda x: x.going, once_more, Round(start, *unknown, blank[:, 0], blank))


def _climb(system: CostlySystem, last: Round, box: Box, tolerance: Array, steps: Any) -> Outcome:
    weights = system.criterion.weights

    def probe(trial: _Trial) -> Probe:
        theta = box.clip(trial.theta)
        terms, scores = system.scores(theta)
        gradient, outer = weights @ scores, (weights[:, None] * scores).T @ scores
        moves = xp.vstack([trial.moves[1:], theta - trial.left])
        changes = xp.vstack([trial.changes[1:], trial.gradient - gradient])
        height, push, bend = system.barrier(theta)
        # ℓ alone may be convex where it presses on the barrier, so the secants are of the two.
        both = changes + moves @ bend
        information = xp.where(
            last.number == 0,
            _by_secants(outer + bend, moves, both),
            bfgs(_definite(trial.learnt + bend, box.free), moves[-1], both[-1]),
        )
        now = _Trial(theta, theta, gradient, moves, changes, information - bend)
        step = _step(system, box, now, height, push, bend)
        ahead = jax.tree.map(xp.zeros_like, now)._replace(theta=step.theta)
        merit = height - system.criterion.total(terms)
        return Probe(now, ahead, merit, step.gain, step.distance, (terms, scores))

    start, past = last.theta, xp.zeros((_SECANTS, len(last.theta)))
    learnt = xp.nan_to_num(last.hessian)
    search = Newton(tolerance, steps, shown=True, shortest=_SHORTEST)
    return drive(search, probe, _Trial(start, start, 0 * start, past, past, learnt))


def _step(
    system: CostlySystem, box: Box, at: _Trial, height: Array, push: Array, bend: Array
) -> Step:
    """The step uphill, given the barrier's height and derivatives.

    A straight step along a curved barrier runs into it. The barrier costs nothing to evaluate, so
    such a step is bent until it suits the barrier itself, and not just its curvature here.
    """
    gradient, information = at.gradient - push, at.learnt + bend
    damped = _within(system.reach(at.theta), box, at.theta, gradient, information)
    step = box.ascent(at.theta, gradient, damped, cautious=True)

    def bent(state: tuple[Any, Array]) -> tuple[Any, Array]:
        number, move = state
        higher, pushed, steeper = system.barrier(at.theta + move)
        left = at.gradient - (damped - bend) @ move - pushed
        more = box.ascent(at.theta + move, left, damped - bend + steeper, cautious=True).theta
        needed = higher > height + push @ move + move @ bend @ move
        return xp.where(needed, number + 1, _BENDS), xp.where(needed, move + more, move)

    _, move = while_loop(lambda state: state[0] < _BENDS, bent, (xp.int64(0), step.theta))
    move = xp.where(gradient @ move > 0, move, step.theta)
    distance = box.ascent(at.theta, gradient, information).distance
    return Step(move, gradient @ move, distance, step.variance)


def _within(reach: Array, box: Box, theta: Array, gradient: Array, information: Array) -> Array:
    """The information, with more curvature in each parameter that would go beyond its reach.

    Where scores vanish, as do those of a rare type, their product would allow any leap.
    """
    free = box.free & ~box.blocks(theta, gradient)

    def damp(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        root, _ = linalg.inverse_root(state[1], free)
        excess = xp.where(free, xp.abs(root @ (gradient @ root)) / reach - 1, 0.0)
        added = xp.where(excess > 0, excess / xp.sum(root**2, axis=1), 0.0)
        return state[0] + 1, state[1] + xp.diag(added), excess.max()

    first = xp.int64(0), information, xp.float64(1)
    return while_loop(lambda state: (state[0] < 20) & (state[2] > 0.1), damp, first)[1]


def _definite(matrix: Array, free: Array) -> Array:
    """The matrix, with the signs of its eigenvalues dropped."""
    half = matrix @ linalg.inverse_root(matrix, free)[0]
    return half @ half.T


def _by_secants(information: Array, moves: Array, changes: Array) -> Array:
    """The information after a BFGS update for each of the last steps."""

    def update(state: tuple[Any, Array]) -> tuple[Any, Array]:
        number, matrix = state
        return number + 1, bfgs(matrix, moves[number], changes[number])

    _, updated = while_loop(lambda state: state[0] < _SECANTS, update, (xp.int64(0), information))
    return updated + (information - updated) / _LONGEST


def _hessian(system: CostlySystem, at: _Trial, outer: Array, box: Box) -> Array:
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
