"""The exact likelihood θ ↦ ℓ(p(θ), θ), differentiated through the equilibrium condition."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.kinds.system import Equations
from seesjax.numerics import implicit
from seesjax.numerics.krylov import Krylov

Pair = tuple[Array, Array]

# The gradient errs by the product of the slopes' and the multipliers' errors, so only the
# information asks much of the slopes.
_SLACK = 25.0


class Reduction(NamedTuple):
    """The Lagrangian ℓ + λ·condition, seen along the equilibrium. `slopes` is dp/dθ.

    `roughness` exceeds 1 while slopes that were refined from a guess are not yet accurate.
    """

    value: Array
    gradient: Array
    information: Array
    slopes: Array
    multipliers: Array
    roughness: Array


def reduce(
    system: Equations,
    p: Array,
    theta: Array,
    factor: implicit.Factor,
    repair: Array | None = None,
    near: Array | None = None,
) -> Reduction:
    """Z'∇²(ℓ + λ·condition)Z with Z = (dp/dθ, I): the paper's corollary for MPEC.

    `factor` factorises the condition's Jacobian. Off equilibrium, `repair` is the Newton step in
    p, and the gradient is the one that holds after it. An iterative solve for the slopes takes
    one stride from those that are `near`.
    """
    roughness = jnp.float64(0)
    if near is not None and isinstance(factor, Krylov):
        search = factor.search._replace(tolerance=_SLACK * factor.search.tolerance)
        pushes = implicit.partials(system.condition, p, theta)
        slopes, roughness = dataclasses.replace(factor, search=search).refine(-pushes, near)
    else:
        slopes = implicit.sensitivity(system.condition, p, theta, factor)
    pull = jax.grad(system.loglik)(p, theta)
    multipliers = -factor.solve(pull[..., None], transpose=True)[..., 0]
    directions = slopes if repair is None else jnp.concatenate([slopes, repair[..., None]], -1)
    value, gradient, information = _along(system, multipliers, p, theta, directions)
    if repair is not None:
        gradient, information = gradient[:-1] - information[:-1, -1], information[:-1, :-1]
    return Reduction(value, gradient, information, slopes, multipliers, roughness)


def _along(
    system: Equations, multipliers: Array, p: Array, theta: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """The Lagrangian, its gradient and minus its Hessian, as p moves along `directions`.

    The first directions go with the elements of θ. The multipliers make the Lagrangian flat in p,
    and that stands in for the term in p''(θ), so no further solve is needed.
    """

    # The blocks go last, where XLA vectorises.
    def lagrangian(point: Pair) -> Array:
        at = point[0].T, point[1]
        return system.loglik(*at) + jnp.sum(multipliers * system.condition(*at))

    moves = lax.optimization_barrier(directions.T), jnp.eye(directions.shape[-1], len(theta))
    (value, slope), bend = jax.linearize(jax.value_and_grad(lagrangian), (p.T, theta))

    def project(slope: Pair) -> Array:
        return jnp.tensordot(slope[0], moves[0], ((0, 1), (1, 2))) + moves[1] @ slope[1]

    def curve(move: Pair) -> Array:
        return project(bend(move)[1])

    # One at a time, a large system's memory does not grow with the number of parameters.
    hessian = lax.map(curve, moves) if system.search else jax.vmap(curve)(moves)
    return value, project(slope), -(hessian + hessian.T) / 2
