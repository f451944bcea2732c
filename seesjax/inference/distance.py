"""How far the sieve's approximation moved the estimate."""

import jax.numpy as jnp
from jax import Array

from seesjax.core.model import ContinuousModel, Data, Model
from seesjax.core.options import Options
from seesjax.core.solution import Solution
from seesjax.problems.exact import reduce
from seesjax.problems.galerkin import GalerkinSystem
from seesjax.problems.system import Equations, system_of, unit_weights
from seesjax.sieves import Neural, Sieve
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
    theta, fitted = solution.theta, solution.fitted.p
    system: Equations
    if isinstance(model, ContinuousModel):
        system = GalerkinSystem(model, data, weights, sieve)
        start = system.near(solution.fitted, theta)
    else:
        system = system_of(model, data, weights)
        start = system.guess(theta)
        # A pseudo-likelihood may have fitted the model's policy form, whose p is another object.
        if fitted.shape == system.unstack(start).shape:
            start = fitted.reshape(start.shape)
    solved = system.solve(start, theta)
    found = reduce(system, solved.point, theta, solved.factor)
    box = Box(options.lower, options.upper, options.free)
    step = box.ascent(theta, found.gradient, found.information)
    distance = jnp.where(step.variance > 0, step.theta / jnp.sqrt(step.variance), 0.0)
    exists = jnp.all(solved.found) & jnp.isfinite(step.distance)
    if isinstance(system, GalerkinSystem) and isinstance(sieve or model.sieve(), Neural):
        # In many dimensions a network can beat every fixed sieve that is small enough to solve.
        exists &= system.improves_on(solution.fitted, solved.point, theta)
    return jnp.where(exists, distance, jnp.nan), exists
