"""How far the sieve's approximation moved the estimate."""

from jax import Array

from seesjax.kinds.criterion import criterion_of
from seesjax.kinds.exact import Reference
from seesjax.kinds.registry import calibrated, kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import unit_weights
from seesjax.model.options import Options
from seesjax.model.solution import Check, Solution
from seesjax.numerics.arrays import xp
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
    model = calibrated(model, data, weights)
    theta, box = solution.theta, Box(options.lower, options.upper, options.free)
    criterion, data = criterion_of(model, data, weights, options.draws)
    if (moments := solution.moments) is not None:
        criterion = criterion.weighted(moments.root, moments.scale, 0.0)
    exact = kind_of(model).reference(data, criterion, sieve, solution.fitted, theta)
    return check_against(exact, theta, box)


def check_against(reference: Reference, theta: Array, box: Box) -> Check:
    """One Newton step of the reference from θ, in the reference's own standard errors."""
    ascent = box.ascent(theta, reference.gradient, reference.information)
    step = xp.where(ascent.variance > 0, ascent.theta / xp.sqrt(ascent.variance), 0.0)
    exists = reference.found & xp.isfinite(ascent.distance)
    return Check(
        xp.where(exists, step, xp.nan),
        xp.where(exists, xp.max(xp.abs(step)), xp.inf),
        xp.where(exists, reference.loglik, xp.nan),
        xp.where(exists, ascent.gain / 2, xp.nan),
    )
