"""How each row moves the estimating equation through what the model calibrates.

The derivative of `calibrate` in a row's weight is that row's influence on what is calibrated.
Carried through the equilibrium, it gives the two-step variance of Murphy and Topel (1985).
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.kernels import kernel
from seesjax._jax.staging import depends_on
from seesjax.errors import ModelError
from seesjax.kinds.exact import reduce
from seesjax.kinds.registry import kind_of
from seesjax.kinds.scored import Point
from seesjax.kinds.solvable import Solvable
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted


@kernel
def calibration_scores(
    model: Model,
    data: Data,
    weights: Array,
    criterion: Criterion,
    fitted: Fitted,
    theta: Array,
    scores: Array,
    is_pseudo: bool,
) -> Array:
    """What each row adds to the `scores` by way of `model.calibrate`."""
    given = {id(leaf) for leaf in jax.tree.leaves(model)}
    calibrated = model.calibrate(data, weights)
    moves = jax.tree.map(lambda x: eqx.is_inexact_array(x) and id(x) not in given, calibrated)
    estimated, rest = eqx.partition(calibrated, moves)
    if not jax.tree.leaves(estimated):
        return jnp.zeros_like(scores)

    def equations(estimated: Any) -> tuple[Solvable, Array]:
        kind = kind_of(eqx.combine(estimated, rest))
        return kind.equations(data, criterion, None, fitted, theta)

    def calibrate(weights: Array) -> Any:
        return eqx.filter(model.calibrate(data, weights), moves)

    # What is calibrated behind `stop_gradient` is taken as known, and then costs nothing.
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        if not depends_on(lambda change: jax.jvp(calibrate, (weights,), (change,))[1], weights):
            return jnp.zeros_like(scores)
    slopes = _slopes(equations, estimated, theta, weights[:, None] * scores, is_pseudo)
    try:
        return _pulled_back(calibrate, weights, slopes)
    except (ValueError, NotImplementedError) as error:
        raise ModelError(
            f"A robust or clustered covariance differentiates {type(model).__name__}.calibrate in "
            "its weights, and JAX cannot. To take its result as known, pass the weights through "
            "jax.lax.stop_gradient there; the bootstrap still allows for it."
        ) from error


def _slopes(
    equations: Callable[[Any], tuple[Solvable, Array]],
    estimated: Any,
    theta: Array,
    weighted_scores: Array,
    is_pseudo: bool,
) -> Any:
    """The summed score's derivative in the `estimated` arrays, with θ on a new first axis."""
    system, start = equations(estimated)
    solved = system.solve(start, theta)
    p = solved.point
    along = reduce(system, Point(p, theta), solved.factor)

    def score(p: Array, estimated: Any) -> Array:
        system, _ = equations(estimated)
        if is_pseudo:
            # A pseudo-score has mean zero whatever is calibrated. So its derivative is minus
            # its covariance with the true score, and the estimator need not be differentiated.
            return -system.terms(p, theta) @ weighted_scores

        def lagrangian(move: Array) -> Array:
            point = p + along.slopes @ move, theta + move
            return system.loglik(*point) + jnp.sum(along.multipliers * system.condition(*point))

        return jax.jacfwd(lagrangian)(jnp.zeros_like(theta))

    in_p, direct = jax.jacrev(score, (0, 1))(p, estimated)
    # One transposed solve for each parameter stands in for one for each calibrated number.
    adjoint = solved.factor.solve(jnp.moveaxis(in_p, 0, -1), transpose=True)

    def through_p(estimated: Any) -> Array:
        return -jnp.einsum("bsk,bs->k", adjoint, equations(estimated)[0].condition(p, theta))

    return jax.tree.map(jnp.add, direct, jax.jacrev(through_p)(estimated))


def _pulled_back(calibrate: Callable[[Array], Any], weights: Array, slopes: Any) -> Array:
    """`slopes` times the derivative of `calibrate` in each row's weight.

    Reverse mode gives all rows at once, but fails on a `while_loop`, and gives NaN where a
    division by an empty cell is merely masked. Rows left so are taken one by one, forwards.
    """
    found = jnp.full((len(weights), len(jax.tree.leaves(slopes)[0])), jnp.nan)
    with contextlib.suppress(ValueError, NotImplementedError):
        found = jax.vmap(jax.vjp(calibrate, weights)[1], out_axes=1)(slopes)[0]
    found = jnp.where(weights[:, None] > 0, found, 0.0)
    lost = ~jnp.isfinite(found).all(axis=1)
    (rows,) = jnp.nonzero(lost, size=len(lost))

    def product(slope: Array, change: Array) -> Array:
        terms = jnp.where(change[None] == 0, 0.0, slope * change[None])
        return terms.reshape(len(slope), -1).sum(axis=1)

    def forwards(number: Array, found: Array) -> Array:
        row = rows[number]
        _, change = jax.jvp(calibrate, (weights,), (jnp.zeros_like(weights).at[row].set(1.0),))
        return found.at[row].set(sum(jax.tree.leaves(jax.tree.map(product, slopes, change))))

    # After a failed fit the slopes are NaN, and no row can be mended.
    hopeless = ~jnp.any(jnp.stack([jnp.isfinite(x).any() for x in jax.tree.leaves(slopes)]))
    return lax.fori_loop(0, jnp.where(hopeless, 0, jnp.sum(lost)), forwards, found)
