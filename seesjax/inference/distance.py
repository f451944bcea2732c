"""How far the sieve's approximation moved the estimate."""

import jax.numpy as jnp
from jax import Array

from seesjax.core.criteria import Likelihood, unit_weights
from seesjax.core.model import Data, Model
from seesjax.core.options import Options
from seesjax.core.solution import Solution
from seesjax.problems.kinds import kind_of
from seesjax.sieves import Sieve
from seesjax.solvers.box import Box


def distance_to_mle(
    model: Model,
    data: Data,
    solution: Solution,
    options: Options,
    weights: Array | None = None,
    sieve: Sieve | None = None,
) -> tuple[Array, Array]:
    """One Newton step of the exact likelihood, in its standard errors, and whether it exists.

    The fitted p is first polished to an exact equilibrium, so the step stays on its branch. For
    a continuous state, a sieve larger than the model's and the fit's `sieve` stands in for that.
    """
    weights = unit_weights(data) if weights is None else weights
    model = model.calibrate(data, weights)
    theta = solution.theta
    exact = kind_of(model).reference(data, Likelihood(weights), sieve, solution.fitted, theta)
    box = Box(options.lower, options.upper, options.free)
    step = box.ascent(theta, exact.gradient, exact.information)
    distance = jnp.where(step.variance > 0, step.theta / jnp.sqrt(step.variance), 0.0)
    exists = exact.found & jnp.isfinite(step.distance)
    return jnp.where(exists, distance, jnp.nan), exists
