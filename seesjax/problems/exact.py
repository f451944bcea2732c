"""The exact likelihood θ ↦ ℓ(p(θ), θ), differentiated through the equilibrium condition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.problems.system import Equations
from seesjax.solvers import implicit


class Reduction(NamedTuple):
    """The Lagrangian ℓ + λ·condition, seen along the equilibrium. `slopes` is dp/dθ."""

    value: Array
    gradient: Array
    information: Array
    slopes: Array
    multipliers: Array


def reduce(
    system: Equations, p: Array, theta: Array, factor: implicit.Factor, repair: Array | None = None
) -> Reduction:
    """Z'∇²(ℓ + λ·condition)Z with Z = (dp/dθ, I): the paper's corollary for MPEC.

    `factor` factorises the condition's Jacobian. Off equilibrium, `repair` is the Newton step in
    p, and the gradient is the one that holds after it.
    """
    size = len(theta)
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
    return Reduction(value, gradient, information, slopes, multipliers)
