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

    moves = jnp.array([-1.0, 0.0, 1.0])[:, None] * (root @ directions[:, 0])[None]
    levels = jax.vmap(optimum.row_logliks)(moves) @ weights
    falls = jnp.nan_to_num(levels[1] - levels[::2], nan=jnp.inf)
    regular = (falls.min() > _FLAT) & (falls.max() < _STEEP)
    one_sided = (jnp.abs(falls).min() < _FLAT) & (falls.max() > _STEEP)
    all_weak = jnp.sum(spread < _WEAK_SCORES) == jnp.sum(free)
    runs_off = one_sided | (all_weak & (jnp.abs(levels[1]) < 1e-3))

    status = optimum.status
    saddle = (status == Status.CONVERGED) & (lowest < 0)
    verdict = jnp.where(saddle, Status.NOT_A_MAXIMUM, status)
    degenerate = singular | (weak & ~regular)
    named = jnp.where(runs_off, Status.SEPARATION, Status.UNIDENTIFIED)
    explained = jnp.any(status == np.array(_EXPLAINED))
    return jnp.where(degenerate & ~explained, named, verdict)
