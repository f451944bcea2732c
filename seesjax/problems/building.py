"""Pair a model with a sieve and penalty points, or say why they do not go together."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import ContinuousModel, Data, FiniteModel, Model, SeparableModel, defines
from seesjax.core.parameters import Theta
from seesjax.errors import ModelError
from seesjax.problems.continuous import ContinuousProblem
from seesjax.problems.coupled import FiniteProblem
from seesjax.problems.designs import uses_windows
from seesjax.problems.memory import require_room, require_room_for_system
from seesjax.problems.problem import Problem
from seesjax.problems.separable import SeparableProblem
from seesjax.problems.system import system_of
from seesjax.sieves import Basis, Observed, PenaltyPoints, Sieve
from seesjax.sieves.points import Rule


def problem_of(
    model: Model,
    data: Data,
    weights: Array,
    theta: Array,
    sieve: Sieve | None = None,
    points: PenaltyPoints | None = None,
) -> Problem:
    """The SEES problem. `theta` sets the sieve's domain where the model gives none."""
    sieve, points = _with_defaults(model, sieve, points)
    if isinstance(model, SeparableModel):
        return SeparableProblem(model, data, weights, sieve, points, theta)
    if isinstance(model, FiniteModel):
        return FiniteProblem(model, data, weights, sieve)
    assert isinstance(model, ContinuousModel) and isinstance(sieve, Basis)
    return ContinuousProblem(model, data, weights, sieve, points)


def check_pairing(
    model: Model, data: Data, sieve: Sieve | None, points: PenaltyPoints | None
) -> None:
    """Refuse a sieve or points that do not suit the model, or would not fit in memory."""
    name = type(model).__name__
    sieve, points = _with_defaults(model, sieve, points)
    separable, continuous = isinstance(model, SeparableModel), isinstance(model, ContinuousModel)
    if continuous and not isinstance(sieve, Basis):
        raise ModelError(f"{name} has a continuous state, which no table holds. Use a BSpline.")
    reads_covariates = separable and isinstance(sieve, Basis) and not defines(model, "sieve_inputs")
    if isinstance(points, Rule) and not (continuous or reads_covariates):
        raise ModelError(
            f"{type(points).__name__} points need a sieve whose inputs are the covariates or a "
            f"continuous state. Use Observed() points for {name} with {sieve.label}."
        )
    if not isinstance(sieve, Basis):
        require_room_for_system(system_of(model, data))
        return
    if reads_covariates and not model.covariates:
        raise ModelError(f"{name} has no covariates for {sieve.label} to read. Use Table().")

    places, dimensions, functions = extent(model, data)
    size = functions * sieve.count(dimensions)
    places += points.count(sieve, dimensions) if isinstance(points, Rule) else 0
    windowed = separable and uses_windows(sieve, dimensions, functions)
    require_room(
        size**2 + places * (16**dimensions // 2 if windowed else size),
        f"{sieve.label} has {size:,} coefficients in {dimensions} dimension(s), and",
        f"Use a smaller sieve, or {'Neural()' if continuous else 'Table()'}.",
    )


def _with_defaults(
    model: Model, sieve: Sieve | None, points: PenaltyPoints | None
) -> tuple[Sieve, PenaltyPoints]:
    sieve = model.sieve() if sieve is None else sieve
    if points is None:
        points = model.penalty_points() if isinstance(sieve, Basis) else Observed()
    return sieve, points


def extent(model: Model, data: Data) -> tuple[int, int, int]:
    """At how many places the sieve is read, in how many dimensions, for how many functions."""
    rows = len(jax.tree.leaves(data)[0])
    theta = Theta(jnp.zeros(len(model.names)), model.names)
    row = jax.tree.map(lambda column: column[0], data)
    if isinstance(model, SeparableModel):
        inputs = jnp.shape(model.sieve_inputs(theta, row))
        return rows, inputs[-1], 1 if len(inputs) == 2 else jnp.size(model.guess(theta, row))
    if isinstance(model, FiniteModel):
        states, *rest = jnp.shape(model.guess(theta))
        coordinates = model.sieve_inputs()
        return (
            states,
            1 if coordinates is None else jnp.size(coordinates) // states,
            math.prod(rest),
        )
    assert isinstance(model, ContinuousModel)
    state = model.state(row)
    return rows, jnp.size(state), jnp.size(model.guess(theta, state))
