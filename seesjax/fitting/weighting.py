"""The steps of GMM: choose the weighting matrix, search, and measure the moments there.

A search sees only a criterion on the scale of a log-likelihood, so any estimator can do it. One
loop holds every search, and so a second step compiles nothing more.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.staging import stage
from seesjax.estimators.base import Optimum
from seesjax.estimators.inference.covariance import variance
from seesjax.fitting.mirrors import best_mirror
from seesjax.kinds.registry import problem_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion, Likelihood
from seesjax.model.instruments import absorb
from seesjax.model.markets import MEMBERS
from seesjax.model.moments import MomentFit, Moments, Weighting
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling
from seesjax.numerics import linalg
from seesjax.numerics.box import Box
from seesjax.status import VOID, Status

_MOST_SEARCHES = 12
# A search whose scale was off by more than this factor had the wrong tolerances.
_MISJUDGED = 100.0
# Data that the model fits exactly would otherwise ask for an infinite scale.
_MOST_RESCALING = 1e12
# In standard errors.
_NEGLIGIBLE = 1e-3
_SINGULAR = 1e-12


class _State(NamedTuple):
    solution: Solution
    root: Array
    scale: Array
    start: Array
    second: Array
    searches: Array
    going: Array


def by_observation(sampling: Sampling, data: Data) -> Sampling:
    """The sampling over the slots of markets, if it was given for each market."""
    if MEMBERS not in data:
        return sampling
    filled = data[MEMBERS] >= 0

    def each_slot(values: Array) -> Array:
        return jnp.broadcast_to(values.reshape(len(filled), -1), filled.shape).ravel()

    spread = jax.tree.map(each_slot, sampling)
    return dataclasses.replace(spread, counts=spread.counts * filled.ravel())


def with_criterion(
    solve: Callable[[Criterion, Array], Solution],
    model: Model,
    data: Data,
    sampling: Sampling,
    weighting: Weighting | None,
    start: Array,
) -> Solution:
    """`solve(criterion, start)`: once for a likelihood, and for moments once for each step."""
    weights = jnp.asarray(sampling.weights)
    if weighting is None:
        return solve(Likelihood(weights), start)
    moments = Moments.of(model, data, weights)
    terms = guessed_terms(model, data, moments, start)
    rough = _spread(moments, absorb(model, data, weights, terms), sampling)
    root = _first_root(moments, weighting, len(rough))
    scale = len(rough) / jnp.trace(root @ rough @ root.T)
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)
    centre = jnp.zeros(len(rough)) if weighting.centre is None else weighting.centre

    search, blank = stage(
        lambda at: solve(moments.weighted(at[0], at[1], centre), at[2]), (root, scale, start)
    )

    def step(state: _State) -> _State:
        solution = search((state.root, state.scale, state.start))
        fit = solution.moments
        misjudged = jnp.abs(jnp.log(fit.scale / state.scale)) > jnp.log(_MISJUDGED)
        settled = solution.converged & (solution.gradient_norm < _NEGLIGIBLE)
        again = (misjudged & ~settled) | jnp.any(jnp.abs(fit.onward - solution.theta) > 0)
        again &= jnp.all(jnp.isfinite(solution.theta)) & (state.searches < _MOST_SEARCHES)

        update = weighting.two_step & ~state.second & solution.converged & ~again
        efficient, regular = _inverse_root(fit.spread)
        solution = _reported(solution, state.scale, state.second)
        status = jnp.where(update & ~regular, Status.SINGULAR_MOMENTS, solution.status)
        return _State(
            dataclasses.replace(solution, status=status),
            jnp.where(update, efficient, state.root),
            jnp.where(update, 1.0, fit.scale),
            fit.onward,
            state.second | update,
            state.searches + 1,
            again | (update & regular),
        )

    first = _State(blank, root, scale, start, jnp.array(False), jnp.int64(1), jnp.array(True))
    return lax.while_loop(lambda state: state.going, step, first).solution


def guessed_terms(model: Model, data: Data, moments: Moments, theta: Array) -> Array:
    """The terms at the model's guess of p, whatever its kind."""
    problem = problem_of(model.sieve_form(), data, moments, theta)
    return problem.terms(problem.values(problem.start(theta), theta), theta)


def assess(
    model: Model, data: Data, sampling: Sampling, criterion: Criterion, optimum: Optimum, box: Box
) -> tuple[Optimum, Criterion, MomentFit | None]:
    """The optimum as inference needs it, with its criterion rescaled, and the moments there.

    The scale makes no standard error of the criterion's larger than the true one, so a distance
    that is small by the criterion is small in fact. The information becomes G'WG.
    """
    if not isinstance(criterion, Moments):
        return optimum, criterion, None
    still = jnp.zeros_like(optimum.theta)
    raw = optimum.terms(still)
    terms = absorb(model, data, criterion.masses, raw)
    mean, spread = criterion.mean(terms), _spread(criterion, terms, sampling)
    slopes = jax.jacfwd(lambda move: criterion.mean(optimum.terms(move)))(still)

    whitened = criterion.root @ slopes
    bread, pull = whitened.T @ whitened, -whitened.T @ (criterion.root @ mean)
    theta, onward = _at_bounds(optimum, criterion.scale * criterion.count * pull, box)
    free = box.free & ~box.on_bound(theta)
    half, lowest = linalg.inverse_root(bread, free)
    inverse = half @ half.T
    influence = inverse @ whitened.T @ criterion.root
    ratios = jnp.diagonal(inverse) / jnp.sum((influence @ spread) * influence, axis=1)
    scale = jnp.max(jnp.where(free, ratios, 0.0))
    scale = jnp.where(scale > 0, scale, criterion.scale)
    scale = jnp.minimum(scale, _MOST_RESCALING * criterion.scale)

    # Where G loses rank the gradient vanishes, though the moments could still fall: on the way
    # to infinity, or where they have no root. Gauss–Newton's step then stays long.
    remaining = scale * criterion.count * jnp.sum((half.T @ pull) ** 2)
    saddle = (linalg.inverse_root(optimum.information, free)[1] < 0) | jnp.any(onward != theta)
    verdict = jnp.where(saddle, Status.NOT_A_MAXIMUM, Status.CONVERGED)
    verdict = jnp.where(remaining > 1, Status.UNIDENTIFIED, verdict)
    status = jnp.where(optimum.status == Status.CONVERGED, verdict, optimum.status)
    flat = (lowest < _SINGULAR) & ~jnp.any(status == jnp.array(VOID))
    status = jnp.where(flat, Status.UNIDENTIFIED, status)
    rescaled = dataclasses.replace(criterion, scale=scale)
    if model.defines("mirrors"):
        # A bootstrap measures the spread around one optimum.
        looks = (status == Status.CONVERGED) & jnp.all(criterion.centre == 0)
        better = functools.partial(best_mirror, model, data, rescaled, terms, slopes, box)
        onward = lax.cond(looks, better, lambda same: same, onward)
    assessed = dataclasses.replace(
        optimum,
        theta=theta,
        status=status,
        distance=optimum.distance * scale / criterion.scale,
        information=scale * criterion.count * bread,
        terms=lambda move: optimum.terms(move) + (terms - raw),
    )
    flags = jnp.array(False), jnp.array(model.defines("calibrate"))
    fit = MomentFit(criterion.root, scale, criterion.count, mean, spread, slopes, onward, *flags)
    return assessed, rescaled, fit


def _at_bounds(optimum: Optimum, gradient: Array, box: Box) -> tuple[Array, Array]:
    """θ with any element that all but touches a bound put on it, and where to search again.

    A standard deviation has no slope at 0. So a search nears that bound without reaching it, or
    overshoots to it and stays although the criterion curves upward from there.
    """
    bend = jnp.diagonal(optimum.information)
    width = lax.rsqrt(jnp.abs(bend))
    level = box.free & jnp.isfinite(width) & (jnp.abs(gradient) * width < _NEGLIGIBLE)
    theta = onward = optimum.theta
    for bound, inward in ((box.lower, width), (box.upper, -width)):
        touches = level & (jnp.abs(theta - bound) < _NEGLIGIBLE * width)
        theta = jnp.where(touches, bound, theta)
        onward = jnp.where(touches, bound + jnp.where(bend < 0, inward, 0.0), onward)
    return theta, jnp.clip(onward, box.lower, box.upper)


def _spread(criterion: Moments, terms: Array, sampling: Sampling) -> Array:
    return variance(criterion.deviations(terms), sampling, inflate=False) / criterion.count


def _first_root(moments: Moments, weighting: Weighting, size: int) -> Array:
    """The user's matrix, or that of two-stage least squares, or the identity."""
    if weighting.matrix is not None:
        if len(weighting.matrix) != size:
            raise ValueError(
                f"`weighting` has {len(weighting.matrix)} rows, but the model has {size} moments."
            )
        return _inverse_root(weighting.matrix)[0] @ weighting.matrix
    if moments.instruments is None:
        return jnp.eye(size)
    gram = (moments.masses[:, None] * moments.instruments).T @ moments.instruments / moments.count
    return jnp.kron(jnp.eye(size // len(gram)), _inverse_root(gram)[0])


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """R such that R'R inverts the matrix, and whether it could be inverted."""
    half, lowest = linalg.inverse_root(matrix, jnp.ones(len(matrix), dtype=bool))
    return half.T, lowest > _SINGULAR


def _reported(solution: Solution, scale: Array, two_step: Array) -> Solution:
    """The solution without the search's scale, so that its `loglik` is −objective / 2."""

    def unscaled(part: Any) -> Any:
        return part and dataclasses.replace(part, loglik=part.loglik / scale)

    assert solution.moments is not None
    return dataclasses.replace(
        solution,
        loglik=-solution.moments.objective / 2,
        path=unscaled(solution.path),
        starts=unscaled(solution.starts),
        moments=dataclasses.replace(solution.moments, two_step=two_step),
    )
