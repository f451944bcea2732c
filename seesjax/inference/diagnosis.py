"""Decide whether the place where the search stopped is a real maximum."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.criteria import Criterion
from seesjax.estimators.base import Optimum
from seesjax.solvers import linalg
from seesjax.solvers.box import Box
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
# After these the information means nothing, so it is not consulted.
_EXPLAINED = (*VOID, Status.OMEGA_TOO_LARGE)


def diagnose(
    optimum: Optimum, criterion: Criterion, scores: Array, weights: Array, box: Box
) -> tuple[Array, Array]:
    """The status, after looking for ridges, separation, saddles and edges; and who is to blame.

    A small gradient proves little: it also vanishes along a ridge, and on the way to infinity.
    In both cases every row's score vanishes in that direction. So it does where a model fits
    exactly, which is why the likelihood is then probed on both sides.
    """
    theta, status, free = optimum.theta, optimum.status, box.free & ~box.on_bound(optimum.theta)
    root, lowest = linalg.inverse_root(optimum.information, free)
    whitened = scores @ root
    weighted = weights[:, None] * whitened
    # Parameters that are not free have columns of zeros, which must not pass for weak ones.
    idle = jnp.diag(jnp.all(root == 0, axis=0))
    spread, directions = linalg.eigh(weighted.T @ whitened + idle)
    faint = root @ (directions * (spread < _WEAK_SCORES)[None])
    variance = jnp.sum(root**2, axis=1)
    involved = jnp.sum(faint**2, axis=1) > variance / 2

    # Two guesses at the way to infinity: the estimate's own part in the weak directions, and,
    # which rounding cannot spoil, a doubling of the parameters that they involve.
    outward = faint @ (faint.T @ jnp.nan_to_num(optimum.information @ theta))
    moves = jnp.stack([root @ directions[:, 0], outward, jnp.where(involved, theta, 0.0)])
    slope = jnp.sum(weighted, axis=0)
    nudge = _NUDGE * root @ slope / jnp.linalg.norm(slope)
    moves = jnp.vstack([moves, -moves, nudge, 0 * theta])
    levels = jax.vmap(lambda move: criterion.total(optimum.terms(move)))(moves)
    falls = jnp.nan_to_num(levels[-1] - levels[:-1], nan=jnp.inf)
    pairs = falls[:-1].reshape(2, -1).T

    regular = (pairs[0].min() > _FLAT) & (pairs[0].max() < _STEEP)
    one_sided = jnp.any((jnp.abs(pairs).min(axis=1) < _FLAT) & (pairs.max(axis=1) > _STEEP))
    perfect = (jnp.abs(levels[-1]) < 1e-3) & (pairs[2].min() < _STEEP)
    runs_off = one_sided | (perfect & (jnp.sum(spread < _WEAK_SCORES) == jnp.sum(free)))
    singular = jnp.abs(lowest) < _SINGULAR
    degenerate = singular | ((spread[0] < _WEAK_SCORES) & ~regular)
    stuck = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    inside = jnp.all((box.lower < theta + nudge) & (theta + nudge < box.upper) | ~free)

    verdicts = {
        Status.MOVING_SUPPORT: stuck & inside & (falls[-1] > _STEEP),
        Status.SEPARATION: degenerate & runs_off,
        Status.UNIDENTIFIED: singular,
    }
    verdict = jnp.where((status == Status.CONVERGED) & (lowest < 0), Status.NOT_A_MAXIMUM, status)
    verdict = jnp.where(degenerate, optimum.if_flat, verdict)
    for code, holds in reversed(verdicts.items()):
        verdict = jnp.where(holds, code, verdict)
    bends = jnp.abs(jnp.diagonal(optimum.information))
    inflated = free & ((bends == 0) | (variance * bends > _INFLATED))
    culprits = jnp.where(singular & ~runs_off, inflated, involved)
    return jnp.where(jnp.any(status == np.array(_EXPLAINED)), status, verdict), culprits
