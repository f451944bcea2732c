"""GMM around a search: choose the first weighting matrix, and measure the moments at the end.

A search sees only a criterion on the scale of a log-likelihood, so any estimator can do it.
"""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.estimators.base import Optimum
from seesjax.estimators.inference.covariance import variance
from seesjax.fitting.mirrors import best_mirror
from seesjax.fitting.restarts import Trial
from seesjax.kinds.registry import problem_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.model.markets import MEMBERS
from seesjax.model.moments import MomentFit, Moments, Weighting
from seesjax.model.weights import Sampling
from seesjax.numerics import linalg
from seesjax.numerics.arrays import when, xp
from seesjax.numerics.box import Box
from seesjax.status import VOID, Status

# Data that the model fits exactly would otherwise ask for an infinite scale.
_MOST_RESCALING = 1e12
# In standard errors.
_NEGLIGIBLE = 1e-3
_UNEQUAL = 1e4
# The share of a statistic's change that its derivatives may miss, over a step of this many
# standard errors, or of this share of θ's size.
_UNEXPLAINED, _STRIDE, _LONGEST_STRIDE = 0.25, 2.0, 0.05


def by_observation(sampling: Sampling, data: Data) -> Sampling:
    """The sampling over the slots of markets, if it was given for each market."""
    if MEMBERS not in data:
        return sampling
    filled = data[MEMBERS] >= 0

    def each_slot(values: Array) -> Array:
        return xp.broadcast_to(values.reshape(len(filled), -1), filled.shape).ravel()

    spread = jax.tree.map(each_slot, sampling)
    return dataclasses.replace(spread, counts=spread.counts * filled.ravel())


def first_trial(
    model: Model,
    data: Data,
    sampling: Sampling,
    moments: Moments,
    weighting: Weighting,
    start: Array,
) -> Trial:
    """The first step's weights, with a scale from the moments at the model's guess of p."""
    if weighting.held is not None:
        start = xp.where(xp.isnan(weighting.held), start, weighting.held)
    if moments.reads_rows:
        terms = moments.absorbed(model, data, guessed_terms(model, data, moments, start))
        rough = _spread(moments, terms, sampling)
    else:
        # Simulated units vary as the real ones do, if the model is right.
        size = len(moments.observed)  # type: ignore[arg-type]
        rough = _spread(moments, xp.zeros((1 + size, size)), sampling)
        rough = rough * (1 + moments.count / model.simulations)  # type: ignore[attr-defined]
    root = _first_root(moments, weighting, rough)
    scale = len(rough) / xp.trace(root @ rough @ root.T)
    return Trial(
        start, root, xp.where(xp.isfinite(scale) & (scale > 0), scale, 1.0), xp.array(True)
    )


@kernel
def guessed_terms(model: Model, data: Data, moments: Moments, theta: Array) -> Array:
    """The terms at the model's guess of p, whatever its kind."""
    problem = problem_of(model.sieve_form(), data, moments, theta)
    return problem.terms(problem.values(problem.guess(theta), theta), theta)


def assess(
    model: Model, data: Data, sampling: Sampling, criterion: Criterion, optimum: Optimum, box: Box
) -> tuple[Optimum, Criterion, MomentFit | None]:
    """The optimum as inference needs it, with its criterion rescaled, and the moments there.

    The scale makes no standard error of the criterion's larger than the true one, so a distance
    that is small by the criterion is small in fact. The information becomes G'WG.
    """
    if not isinstance(criterion, Moments):
        return optimum, criterion, None
    terms, slopes = criterion.absorbed(model, data, optimum.terms), optimum.slopes
    mean, spread = criterion.mean(terms), _spread(criterion, terms, sampling)

    whitened = criterion.root @ slopes
    bread, pull = whitened.T @ whitened, -whitened.T @ (criterion.root @ mean)
    theta, onward = _at_bounds(optimum, criterion.scale * criterion.count * pull, box)
    free = box.free & ~box.on_bound(theta)
    half, lowest = linalg.inverse_root(bread, free)
    inverse = half @ half.T
    influence = inverse @ whitened.T @ criterion.root
    ratios = xp.diagonal(inverse) / xp.sum((influence @ spread) * influence, axis=1)
    scale = xp.max(xp.where(free, ratios, 0.0))
    scale = xp.where(scale > 0, scale, criterion.scale)
    scale = xp.minimum(scale, _MOST_RESCALING * criterion.scale)

    # Where G loses rank the gradient vanishes, though the moments could still fall: on the way
    # to infinity, or where they have no root. Gauss–Newton's step then stays long.
    remaining = scale * criterion.count * xp.sum((half.T @ pull) ** 2)
    saddle = (linalg.inverse_root(optimum.information, free)[1] < 0) | xp.any(onward != theta)
    verdict = xp.where(saddle, Status.NOT_A_MAXIMUM, Status.CONVERGED)
    verdict = xp.where(remaining > 1, Status.UNIDENTIFIED, verdict)
    status = xp.where(optimum.status == Status.CONVERGED, verdict, optimum.status)
    flat = (lowest < linalg.SINGULAR) & ~xp.any(status == xp.array(VOID))
    status = xp.where(flat, Status.UNIDENTIFIED, status)
    if criterion.is_simulated:
        jumps = _jumps(criterion, optimum, box) & ~xp.any(status == xp.array(VOID))
        status = xp.where(jumps, Status.NOT_SMOOTH, status)
    rescaled = dataclasses.replace(criterion, scale=scale)
    if model.defines("mirrors"):
        # A bootstrap measures the spread around one optimum.
        looks = (status == Status.CONVERGED) & xp.all(criterion.centre == 0)
        better = functools.partial(best_mirror, model, data, rescaled, terms, slopes, box)
        onward = when(looks, better, onward)
    ratio, reference = scale / criterion.scale, optimum.reference
    assessed = dataclasses.replace(
        optimum,
        theta=theta,
        status=status,
        distance=ratio * optimum.distance,
        information=scale * criterion.count * bread,
        terms=terms,
        levels=lambda moves: ratio * optimum.levels(moves),
        reference=reference and reference.scaled(ratio),
    )
    flags = xp.array(False), xp.array(model.defines("calibrate"))
    fit = MomentFit(
        criterion.root,
        scale,
        criterion.count,
        mean,
        spread,
        slopes,
        onward,
        *flags,
        criterion.observed,
    )
    return assessed, rescaled, fit


def _jumps(criterion: Moments, optimum: Optimum, box: Box) -> Array:
    """Whether some statistic moves by more than its derivatives say, as a share of choices does."""
    theta, bend = optimum.theta, xp.abs(xp.diagonal(optimum.information))
    step = xp.minimum(_STRIDE / xp.sqrt(bend), _LONGEST_STRIDE * (xp.abs(theta) + 1))
    step = step * xp.linspace(1, 0.6, len(theta)) * box.free
    step = xp.where(theta + step < box.upper, step, -xp.minimum(step, (theta - box.lower) / 2))
    terms, slopes = optimum.nearby(step)
    change = criterion.mean(terms) - criterion.mean(optimum.terms)
    parts = (slopes + optimum.slopes) / 2 * step
    size = xp.abs(change) + xp.abs(parts).sum(axis=1) + 1e-9 * xp.abs(criterion.observed)
    return xp.any(xp.abs(change - parts.sum(axis=1)) > _UNEXPLAINED * size)


def _at_bounds(optimum: Optimum, gradient: Array, box: Box) -> tuple[Array, Array]:
    """θ with any element that all but touches a bound put on it, and where to search again.

    A standard deviation has no slope at 0. So a search nears that bound without reaching it, or
    overshoots to it and stays although the criterion curves upward from there.
    """
    bend = xp.diagonal(optimum.information)
    width = 1 / xp.sqrt(xp.abs(bend))
    level = box.free & xp.isfinite(width) & (xp.abs(gradient) * width < _NEGLIGIBLE)
    theta = onward = optimum.theta
    for bound, inward in ((box.lower, width), (box.upper, -width)):
        touches = level & (xp.abs(theta - bound) < _NEGLIGIBLE * width)
        theta = xp.where(touches, bound, theta)
        onward = xp.where(touches, bound + xp.where(bend < 0, inward, 0.0), onward)
    return theta, xp.clip(onward, box.lower, box.upper)


def _spread(criterion: Moments, terms: Array, sampling: Sampling) -> Array:
    seen = variance(criterion.deviations(terms), sampling, inflate=False) / criterion.count
    return seen + criterion.count * criterion.noise(terms)


def _first_root(moments: Moments, weighting: Weighting, rough: Array) -> Array:
    """The user's matrix, or that of two-stage least squares, or else as the `rough` spread says."""
    size = len(rough)
    if weighting.matrix is not None:
        if len(weighting.matrix) != size:
            raise ValueError(
                f"`weighting` has {len(weighting.matrix)} rows, but the model has {size} moments."
            )
        return linalg.whitening(weighting.matrix)[0] @ weighting.matrix
    if moments.instruments is None:
        # A variance of 0 shows nothing of a moment's units.
        sizes = xp.sqrt(xp.diagonal(rough))
        sizes = xp.where(sizes > 0, sizes, xp.where(sizes.max() > 0, sizes.max(), 1.0))
        if moments.is_simulated:
            whitening, regular = linalg.whitening(weighting.part_of(rough))
            root = xp.where(regular & (not moments.reads_rows), whitening, xp.diag(1 / sizes))
            return xp.where(weighting.two_step, root, xp.eye(size))
        # Under equal weights, the largest of moments in very different units would count alone.
        lopsided = weighting.two_step & (sizes.max() > _UNEQUAL * sizes.min())
        return xp.diag(xp.where(lopsided, 1 / sizes, 1.0))
    gram = (moments.masses[:, None] * moments.instruments).T @ moments.instruments / moments.count
    if moments.equations is None:
        return xp.kron(xp.eye(size // len(gram)), linalg.whitening(gram)[0])
    root = linalg.whitening(gram * np.equal.outer(moments.equations, moments.equations))[0]
    if not (more := size - len(root)):
        return root
    # Pooled moments count by their own noise, on the scale that the rows' have.
    level = xp.sqrt(xp.trace(root @ rough[:-more, :-more] @ root.T) / len(root))
    pooled = xp.diag(level / xp.sqrt(xp.diagonal(rough)[-more:]))
    return xp.pad(root, (0, more)) + xp.pad(pooled, (len(root), 0))
