"""GMM around a search: choose the first weighting matrix, and measure the moments at the end.

A search sees only a criterion on the scale of a log-likelihood, so any estimator can do it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.estimators.base import Optimum
from seesjax.estimators.inference.covariance import variance
from seesjax.fitting.mirrors import best_mirror
from seesjax.fitting.restarts import Trial
from seesjax.kinds.registry import problem_of
from seesjax.kinds.rotated import rotate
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
# Eigenvalues at unit diagonal. Below the first, of the moments' variance, equal weights leave G'WG
# few digits. Below the second, of G'WG, rounding is why a search has failed.
_ALIKE, _BLURRED = 1e-7, 1e-10
# The share of a statistic's change that its derivatives may miss, over a step of this many
# standard errors, or of this share of θ's size.
_UNEXPLAINED, _STRIDE, _LONGEST_STRIDE = 0.25, 2.0, 0.05

_Spread = Callable[[Array | None], Array]
"""N times the variance of g, or of a matrix times g."""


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
        inflation = 1.0
    else:
        # Simulated units vary as the real ones do, if the model is right.
        size = len(moments.observed)  # type: ignore[arg-type]
        terms = xp.zeros((1 + size, size))
        inflation = 1 + moments.count / model.simulations  # type: ignore[attr-defined]
    spread = _spread(moments, terms, sampling, inflation)
    root = _first_root(moments, weighting, spread)
    scale = len(root) / xp.trace(spread(root))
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
    weighted_spread = spread(criterion.root)

    whitened = criterion.root @ slopes
    bread, pull = whitened.T @ whitened, -whitened.T @ (criterion.root @ mean)
    theta, onward = _at_bounds(optimum, criterion.scale * criterion.count * pull, box)
    free = box.free & ~box.on_bound(theta)
    half, lowest = linalg.inverse_root(bread, free)
    inverse = half @ half.T
    influence = inverse @ whitened.T
    ratios = xp.diagonal(inverse) / xp.sum((influence @ weighted_spread) * influence, axis=1)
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
    least = xp.where(status == Status.CONVERGED, linalg.SINGULAR, _BLURRED)
    flat = (lowest < least) & ~xp.any(status == xp.array(VOID))
    status = xp.where(flat, Status.UNIDENTIFIED, status)
    if criterion.is_simulated:
        jumps = _jumps(criterion, optimum, box) & ~xp.any(status == xp.array(VOID))
        status = xp.where(jumps, Status.NOT_SMOOTH, status)
    rescaled = dataclasses.replace(criterion, scale=scale)
    if optimum.axes is not None:
        back = linalg.lu(optimum.axes[1]).solve(xp.eye(len(theta)))
        onward, slopes, whitened = rotate(onward, *optimum.axes), slopes @ back, whitened @ back
    if model.defines("mirrors"):
        # A bootstrap measures the spread around one optimum.
        looks = (status == Status.CONVERGED) & xp.all(criterion.centre == 0)
        better = functools.partial(best_mirror, model, data, rescaled, terms, whitened, box)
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
        spread(None),
        slopes,
        onward,
        *flags,
        criterion.observed,
        weighted_spread,
        whitened,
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


def _spread(criterion: Moments, terms: Array, sampling: Sampling, inflation: Any = 1.0) -> _Spread:
    deviations, noise = criterion.deviations(terms), criterion.count * criterion.noise(terms)

    def spread(root: Array | None) -> Array:
        seen = variance(deviations if root is None else deviations @ root.T, sampling, False)
        unseen = noise if root is None else root @ noise @ root.T
        return inflation * (seen / criterion.count + unseen)

    return spread


def _first_root(moments: Moments, weighting: Weighting, spread: _Spread) -> Array:
    """The user's matrix, or that of two-stage least squares, or else as the spread says."""
    size = len(rough := spread(None))
    if weighting.root is not None:
        return weighting.root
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
        plain = xp.diag(xp.where(lopsided, 1 / sizes, 1.0))
        # Nor would they tell apart moments that are nearly alike.
        lowest = linalg.inverse_root(rough, xp.diagonal(rough) > 0)[1]
        alike = weighting.two_step & (lowest < _ALIKE)
        root = when(alike, lambda _: linalg.whitening_twice(spread, size), plain)
        return xp.where(root.any(axis=1).all(), root, plain)
    instruments, equations = moments.instruments, np.array(moments.equations or 0)

    def gram(root: Array) -> Array:
        parts = (instruments * (equations == each) @ root.T for each in np.unique(equations))
        return sum((moments.masses[:, None] * z).T @ z for z in parts) / moments.count

    root = linalg.whitening_twice(gram, instruments.shape[1])
    if moments.equations is None:
        return xp.kron(xp.eye(size // len(root)), root)
    if not (more := size - len(root)):
        return root
    # Pooled moments count by their own noise, on the scale that the rows' have.
    level = xp.sqrt(xp.trace(spread(xp.pad(root, ((0, 0), (0, more))))) / len(root))
    pooled = xp.diag(level / xp.sqrt(xp.diagonal(rough)[-more:]))
    return xp.pad(root, (0, more)) + xp.pad(pooled, (len(root), 0))
