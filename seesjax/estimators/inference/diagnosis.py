"""Decide whether the place where the search stopped is a real maximum."""

import numpy as np
from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.numerics import linalg
from seesjax.numerics.arrays import when, xp
from seesjax.numerics.box import Box
from seesjax.status import VOID, Status

# At a regular maximum the scores' variance is about as large as the information.
_WEAK_SCORES = 1e-2
# At unit diagonal. Rounding would put an error of over 1% in a lower eigenvalue.
_SINGULAR = 5e-14
# A parameter has a part in a singular direction if the others inflate its variance this much.
_INFLATED = 1e9
# One standard error away, a regular log-likelihood has fallen by about a half.
_FLAT, _STEEP = 0.05, 5.0
# In standard errors: so short a step uphill can lose much only by crossing an edge.
_NUDGE = 1e-3
# What rounding may leave of a row's score and of a curvature, as θ moves by its own size.
_NO_SCORE, _NO_BEND = 1e-12, 1e-8
# The share of a parameter's information that the others leave, if it has none of its own.
_REDUNDANT = 1e-8
# After these the information means nothing, so it is not consulted.
_EXPLAINED = (*VOID, Status.OMEGA_TOO_LARGE, Status.NOT_SMOOTH)


def diagnose(
    optimum: Optimum, scores: Array, weights: Array, box: Box, bends: Array
) -> tuple[Array, Array]:
    """The status, after looking for ridges, separation, saddles and edges; and who is to blame.

    A small gradient proves little: it also vanishes along a ridge, and on the way to infinity.
    In both cases every row's score vanishes in that direction. So it does where a model fits
    exactly, which is why the likelihood is then probed on both sides. `bends` is minus the
    criterion's Hessian, which for moments differs from the information.
    """
    theta, status, free = optimum.theta, optimum.status, box.free & ~box.on_bound(optimum.theta)
    root, lowest = linalg.inverse_root(optimum.information, free)
    whitened = xp.where(free[None], scores, 0.0) @ root
    weighted = weights[:, None] * whitened
    # Parameters that are not free have columns of zeros, which must not pass for weak ones.
    idle = xp.diag(xp.all(root == 0, axis=0))
    spread, directions = linalg.eigh(weighted.T @ whitened + idle)
    faint = root @ (directions * (spread < _WEAK_SCORES)[None])
    variance = xp.sum(root**2, axis=1)
    involved = xp.sum(faint**2, axis=1) > variance / 2

    # Two guesses at the way to infinity: the estimate's own part in the weak directions, and,
    # which rounding cannot spoil, a doubling of the parameters that they involve.
    outward = faint @ (faint.T @ xp.nan_to_num(optimum.information @ theta))
    moves = xp.stack([root @ directions[:, 0], outward, xp.where(involved, theta, 0.0)])
    slope = xp.sum(weighted, axis=0)
    nudge = _NUDGE * root @ slope / xp.linalg.norm(slope)
    moves = xp.vstack([moves, -moves, nudge, 0 * theta])
    singular = xp.abs(lowest) < _SINGULAR
    stuck = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    doubtful = singular | stuck | ~(spread[0] >= _WEAK_SCORES)
    levels = when(doubtful, lambda _: optimum.levels(moves), xp.zeros(len(moves)))
    falls = xp.nan_to_num(levels[-1] - levels[:-1], nan=xp.inf)
    pairs = falls[:-1].reshape(2, -1).T

    regular = (pairs[0].min() > _FLAT) & (pairs[0].max() < _STEEP)
    one_sided = xp.any((xp.abs(pairs).min(axis=1) < _FLAT) & (pairs.max(axis=1) > _STEEP))
    perfect = (xp.abs(levels[-1]) < 1e-3) & (pairs[2].min() < _STEEP)
    runs_off = doubtful & (one_sided | (perfect & (xp.sum(spread < _WEAK_SCORES) == xp.sum(free))))
    degenerate = singular | ((spread[0] < _WEAK_SCORES) & ~regular)
    inside = xp.all((box.lower < theta + nudge) & (theta + nudge < box.upper) | ~free)

    basis = weighted @ (directions / xp.sqrt(xp.maximum(spread, _REDUNDANT))[None])
    unseen = box.free & _unseen(theta, scores, weights, bends, ~free, basis, root)
    verdicts = {
        Status.MOVING_SUPPORT: stuck & inside & (falls[-1] > _STEEP),
        Status.SEPARATION: degenerate & runs_off,
        Status.UNIDENTIFIED: singular | unseen.any(),
    }
    verdict = xp.where((status == Status.CONVERGED) & (lowest < 0), Status.NOT_A_MAXIMUM, status)
    verdict = xp.where(degenerate, optimum.if_flat, verdict)
    for code, holds in reversed(verdicts.items()):
        verdict = xp.where(holds, code, verdict)
    own = xp.abs(xp.diagonal(optimum.information))
    inflated = free & ((own == 0) | (variance * own > _INFLATED))
    culprits = xp.where(singular & ~runs_off, inflated, involved)
    culprits = xp.where(unseen.any() & ~runs_off, unseen | (singular & inflated), culprits)
    return xp.where(xp.any(status == np.array(_EXPLAINED)), status, verdict), culprits


def _unseen(
    theta: Array,
    scores: Array,
    weights: Array,
    bends: Array,
    held: Array,
    basis: Array,
    root: Array,
) -> Array:
    """Parameters that move ℓ by rounding alone or, if `held` on a bound, only as the others do.

    Rounding sends a search along a flat direction, often as far as a bound. `basis` and `root`
    whiten the others' weighted scores and their information.
    """
    size = (1 + xp.abs(theta)) ** 2
    spread, bend = weights @ scores**2, xp.diagonal(bends)
    own_spread = spread - held * xp.sum((scores.T @ basis) ** 2, axis=1)
    own_bend = bend - held * xp.sum(linalg.product(bends, root) ** 2, axis=1)
    no_score = own_spread <= _REDUNDANT * spread + weights.sum() * _NO_SCORE**2 / size
    return no_score & (xp.abs(own_bend) <= _REDUNDANT**0.5 * xp.abs(bend) + _NO_BEND / size)
