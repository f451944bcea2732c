"""How far the sieve's approximation moved the estimate."""

import jax.numpy as jnp
from jax import Array

from seesjax.kinds.kind import Reference
from seesjax.kinds.registry import kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion, Likelihood, unit_weights
from seesjax.model.moments import Moments
from seesjax.model.options import Options
from seesjax.model.solution import Check, Solution
from seesjax.numerics.box import Box
from seesjax.sieves import Sieve


def distance_to_mle(
    model: Model,
    data: Data,
    solution: Solution,
    options: Options,
    weights: Array | None = None,
    sieve: Sieve | None = None,
) -> Check:
    """The check of an estimate that was made without one.

    The fitted p is first polished to an exact equilibrium, so the step stays on its branch. For
    a continuous state, a sieve larger than the model's and the fit's `sieve` stands in for that.
    """
    weights = unit_weights(data) if weights is None else weights
    model = model.calibrate(data, weights)
    theta, box = solution.theta, Box(options.lower, options.upper, options.free)
    criterion: Criterion = Likelihood(weights)
    if (moments := solution.moments) is not None:
        criterion = Moments.of(model, data, weights).weighted(moments.root, moments.scale, 0.0)
    exact = kind_of(model).reference(data, criterion, sieve, solution.fitted, theta)
    return check_against(exact, theta, box)


def check_against(reference: Reference, theta: Array, box: Box) -> Check:
    """One Newton step of the reference from θ, in the reference's own standard errors."""
    ascent = box.ascent(theta, reference.gradient, reference.information)
    step = jnp.where(ascent.variance > 0, ascent.theta / jnp.sqrt(ascent.variance), 0.0)
    exists = reference.found & jnp.isfinite(ascent.distance)
    return Check(
        jnp.where(exists, step, jnp.nan),
        jnp.where(exists, jnp.max(jnp.abs(step)), jnp.inf),
        jnp.where(exists, reference.loglik, jnp.nan),
        jnp.where(exists, ascent.gain / 2, jnp.nan),
    )
