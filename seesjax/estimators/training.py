"""Train a neural sieve's hidden layers on the SEES criterion, before the search for θ.

Each step solves for the last layer and θ by Newton's method, and then moves the hidden weights
by Adam. No Hessian is taken in the hidden weights.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.core.model import Data, Model
from seesjax.problems.building import extent, problem_of
from seesjax.problems.penalised import Point, maximise_penalised
from seesjax.problems.problem import Problem, Weights
from seesjax.sieves import Neural, PenaltyPoints, Sieve
from seesjax.sieves.neural import Features, following, orthonormal, overlap
from seesjax.solvers import linalg
from seesjax.solvers.box import Box
from seesjax.solvers.staging import select

# The range of ω, in units of the ω at which ℓ and ρ bend equally.
_LOWEST, _HIGHEST = 10.0, 1e6
# How many standard errors around θ the features should serve.
_REACH = float(os.environ.get("REACH", 3.0))
_NEWTON_STEPS = 30


class _State(NamedTuple):
    features: Features
    point: Point
    omega: Array
    moments: Any


def problem_and_start(
    model: Model,
    data: Data,
    weights: Array,
    theta: Array,
    box: Box,
    sieve: Sieve | None,
    points: PenaltyPoints | None,
) -> tuple[Problem, Point]:
    """The SEES problem, with its sieve trained if it is a network, and where to start on it."""
    sieve = model.sieve() if sieve is None else sieve
    if not isinstance(sieve, Neural):
        problem = problem_of(model, data, weights, theta, sieve, points)
        return problem, Point(problem.start(theta), theta)

    def build(features: Features) -> Problem:
        return problem_of(model, data, weights, theta, sieve.using(features), points)

    features = sieve.first_features(extent(model, data)[1])
    features, point = _train(build, sieve, features, theta, box)
    return build(features), point


def _train(
    build: Callable[[Features], Problem], sieve: Neural, first: Features, theta: Array, box: Box
) -> tuple[Features, Point]:
    import optax

    problem = build(first)
    start = Point(problem.start(theta), theta)
    loglik_bend, penalty_bend = problem.curvatures(*start)
    unit, size = loglik_bend / penalty_bend, start.beta.size
    unit = jnp.where(jnp.isfinite(unit), unit, 1.0)
    adam = optax.scale_by_adam(float(os.environ.get("B1", 0.9)), float(os.environ.get("B2", 0.95)))

    def step(number: Array, state: _State) -> _State:
        features, point, omega, moments = state
        criterion = Weights(1.0, omega, loglik_bend / size)
        outcome = maximise_penalised(build(features), point, box, criterion, size, _NEWTON_STEPS)
        (beta, theta), profile = outcome.point, outcome.probe.details
        theta = box.clip(theta)
        moves = _REACH * linalg.inverse_root(profile.information, box.free)[0]

        def loss(network: eqx.nn.MLP) -> Array:
            problem = build(following(features, network))
            values = problem.reader(theta, order=1)(beta, profile.slopes)

            def residuals(t: Array) -> Array:
                return problem.residuals(values(moves @ t), theta + moves @ t)

            still = jnp.zeros_like(theta)
            value, (_, penalty) = problem.criterion(values(still), theta, criterion)
            tangent = jnp.sum(jax.jacfwd(residuals)(still) ** 2)
            return omega * tangent - value, (penalty, tangent)

        gradient, (penalty, tangent) = eqx.filter_grad(loss, has_aux=True)(features.network)
        if os.environ.get("DBG"):
            lax.cond(
                number % 10 == 0,
                lambda: jax.debug.print(
                    "{} steps {} st {} w/unit {:.3g} rho {:.3g} tan {:.3g} th {}",
                    number,
                    outcome.steps,
                    outcome.status,
                    omega / unit,
                    penalty,
                    tangent,
                    theta,
                ),
                lambda: None,
            )
        norm = optax.tree.norm(gradient)
        direction, moments = adam.update(
            jax.tree.map(lambda g: g / (norm + 1e-300), gradient), moments
        )
        rate = sieve.learning_rate * jnp.minimum(1.0, 2 * (1 - number / sieve.steps))
        network = eqx.apply_updates(features.network, jax.tree.map(lambda d: -rate * d, direction))
        moved = orthonormal(network)
        beta = (beta.reshape(-1, len(moved.mixing)) @ overlap(moved, features).T).reshape(1, -1)
        omega = jnp.clip(
            size / 4 / penalty, _LOWEST * unit, jnp.minimum(2 * omega, _HIGHEST * unit)
        )
        return select(jnp.isfinite(norm), _State(moved, Point(beta, theta), omega, moments), state)

    state = _State(first, start, _LOWEST * unit, adam.init(first.network))
    state = lax.fori_loop(0, sieve.steps, step, state)
    return state.features, state.point
