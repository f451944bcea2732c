"""Decide whether the place where the search stopped is a real maximum."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.solvers import linalg
from seesjax.status import Status

# At a regular maximum the scores' variance is about as large as the information.
_WEAK_SCORES = 1e-2
_SINGULAR = 1e-12
# One standard error away, a regular log-likelihood has fallen by about a half.
_FLAT, _STEEP = 0.05, 5.0
# After these the information means nothing, so it is not consulted.
_EXPLAINED = (Status.NOT_FINITE, Status.NO_EQUILIBRIUM, Status.OMEGA_TOO_LARGE)


def diagnose(optimum: Optimum, scores: Array, weights: Array, free: Array) -> Array:
    """The status, after looking for flat directions, separation and saddle points.

    A small gradient proves little: it also vanishes along a ridge, and on the way to infinity.
    In both cases every row's score vanishes in that direction. So it does where a model fits
    exactly, which is why the likelihood is then probed on both sides.
    """
    root, lowest = linalg.inverse_root(optimum.information, free)
    whitened = scores @ root
    # Parameters that are not free have columns of zeros, which must not pass for weak ones.
    idle = jnp.diag(jnp.all(root == 0, axis=0))
    spread, directions = linalg.eigh((weights[:, None] * whitened).T @ whitened + idle)
    singular = jnp.abs(lowest) < _SINGULAR
    weak = spread[0] < _WEAK_SCORES

    moves = jnp.stack([root @ directions[:, 0], *_outward(optimum, root, directions, spread)])
    levels = jax.vmap(optimum.terms)(jnp.vstack([moves, -moves, 0 * moves[0]])) @ weights
    falls = jnp.nan_to_num(levels[-1] - levels[:-1], nan=jnp.inf).reshape(2, -1).T
    regular = (falls[0].min() > _FLAT) & (falls[0].max() < _STEEP)
    one_sided = jnp.any((jnp.abs(falls).min(axis=1) < _FLAT) & (falls.max(axis=1) > _STEEP))
    all_weak = jnp.sum(spread < _WEAK_SCORES) == jnp.sum(free)
    runs_off = one_sided | (all_weak & (jnp.abs(levels[-1]) < 1e-3))

    status = optimum.status
    saddle = (status == Status.CONVERGED) & (lowest < 0)
    verdict = jnp.where(saddle, Status.NOT_A_MAXIMUM, status)
    degenerate = singular | (weak & ~regular)
    flat = jnp.where(singular, Status.UNIDENTIFIED, optimum.if_flat)
    explained = jnp.any(status == np.array(_EXPLAINED))
    return jnp.where(degenerate & ~explained, jnp.where(runs_off, Status.SEPARATION, flat), verdict)


def _outward(
    optimum: Optimum, root: Array, directions: Array, spread: Array
) -> tuple[Array, Array]:
    """Two guesses at the way to infinity, where several directions are weak.

    One is the estimate's own part in those directions. The other, which rounding cannot spoil,
    doubles the parameters that they involve.
    """
    faint = root @ (directions * (spread < _WEAK_SCORES)[None])
    pull = jnp.nan_to_num(optimum.information @ optimum.theta)
    involved = jnp.sum(faint**2, axis=1) > jnp.sum(root**2, axis=1) / 2
    return faint @ (faint.T @ pull), jnp.where(involved, optimum.theta, 0.0)
