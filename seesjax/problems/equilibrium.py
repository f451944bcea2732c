"""Solve a model at a given θ."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from seesjax.core.model import ContinuousModel, Data, Function, Model, SeparableModel
from seesjax.problems.coupled import ContinuousProblem
from seesjax.problems.system import system_of
from seesjax.sieves import Basis, Quadrature
from seesjax.sieves.points import Rule
from seesjax.solvers import roots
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
    held = lax.stop_gradient(theta)
    start = system.guess(held)
    start = start if guess is None else lax.stop_gradient(jnp.reshape(guess, start.shape))
    outcome = system.solve(start, held)
    p = outcome.probe.point + jnp.where(outcome.converged[:, None], outcome.probe.step, jnp.nan)
    p = implicit_root(system.condition, p, theta, outcome.probe.details)
    return system.unstack(p), outcome.converged if by_row else outcome.converged[0]


def solve_continuous(model: ContinuousModel, theta: Array) -> tuple[Array, Array]:
    """The coefficients that leave no residual which the fine sieve could fit."""
    problem = _fine_problem(model)
    held = lax.stop_gradient(theta)

    def condition(beta: Array, theta: Array) -> Array:
        return problem.projected_residuals(beta[None], theta)[0]

    outcome = roots.find_root(lambda beta: condition(beta, held), problem.start(held)[0])
    beta = implicit_root(condition, outcome.point, theta, outcome.probe.details)
    return beta[None], outcome.converged


def continuous_function(model: ContinuousModel, beta: Array) -> Function:
    """The function that `solve_continuous` found."""
    return _fine_problem(model).function(beta)


def _fine_problem(model: ContinuousModel) -> ContinuousProblem:
    sieve = model.sieve().grown()
    assert isinstance(sieve, Basis)
    points = model.penalty_points()
    points = points if isinstance(points, Rule) else Quadrature()
    return ContinuousProblem(model, {}, jnp.zeros(0), sieve, points)
