"""The exact likelihood θ ↦ ℓ(p(θ), θ), differentiated through the equilibrium condition."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.problems.system import Equations
from seesjax.solvers import implicit
from seesjax.solvers.krylov import Krylov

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
    size, roughness = len(theta), jnp.float64(0)
    if near is not None and isinstance(factor, Krylov):
        search = factor.search._replace(tolerance=_SLACK * factor.search.tolerance)
        pushes = implicit.partials(system.condition, p, theta)
        slopes, roughness = dataclasses.replace(factor, search=search).refine(-pushes, near)
    else:
        slopes = implicit.sensitivity(system.condition, p, theta, factor)
    pull = jax.grad(system.loglik)(p, theta)
    multipliers = -factor.solve(pull[..., None], transpose=True)[..., 0]
    directions = slopes if repair is None else jnp.concatenate([slopes, repair[..., None]], -1)

    def lagrangian(move: Array) -> Array:
        point = p + directions @ move, theta + move[:size]
        return system.loglik(*point) + jnp.sum(multipliers * system.condition(*point))

    value, gradient, information = implicit.along_constraint(
        lagrangian, directions.shape[-1], in_turn=system.search is not None
    )
    if repair is not None:
        gradient, information = (
            gradient[:size] - information[:size, size],
            information[:size, :size],
        )
    return Reduction(value, gradient, information, slopes, multipliers, roughness)
