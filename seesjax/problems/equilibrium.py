"""Solve a model at a given θ."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from seesjax.core.model import ContinuousModel, Data, Function, Model, SeparableModel
from seesjax.problems.galerkin import GalerkinSystem
from seesjax.problems.system import Equations, system_of
from seesjax.solvers.implicit import implicit_root


def equilibrium(
    model: Model, theta: Array, data: Data | None = None, guess: Array | None = None
) -> tuple[Any, Array]:
    """The equilibrium nearest `guess`, differentiable in θ, and whether it was found.

    A separable model gives p and a flag for each row of `data`, a finite model its table, and a
    continuous one a function on a sieve finer than its default.
    """
    theta = jnp.asarray(theta, dtype=float)
    if isinstance(model, ContinuousModel):
        beta, found = solve_continuous(model, theta)
        return continuous_function(model, beta), found
    by_row = isinstance(model, SeparableModel)
    system = system_of(model, data if by_row and data else {})
    p, found = _solve(system, theta, guess)
    return system.unstack(p), found if by_row else found[0]


def solve_continuous(model: ContinuousModel, theta: Array) -> tuple[Array, Array]:
    """The coefficients on the fine sieve, and whether they leave only a small residual."""
    beta, found = _solve(GalerkinSystem(model, {}, jnp.zeros(0)), theta)
    return beta, found[0]


def continuous_function(model: ContinuousModel, beta: Array) -> Function:
    """The function that `solve_continuous` found."""
    return GalerkinSystem(model, {}, jnp.zeros(0)).function(beta)


def _solve(system: Equations, theta: Array, guess: Array | None = None) -> tuple[Array, Array]:
    held = lax.stop_gradient(theta)
    start = system.guess(held)
    start = start if guess is None else lax.stop_gradient(jnp.reshape(guess, start.shape))
    roots = system.solve(start, held)
    p = jnp.where(roots.found[:, None], roots.point + roots.step, jnp.nan)
    return implicit_root(system.condition, p, theta, roots.factor), roots.found
