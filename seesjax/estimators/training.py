"""Train a neural sieve's hidden layers on the SEES criterion, before the search for θ.

Each step solves for the last layer and θ by Newton's method, and then moves the hidden weights
by Adam. No Hessian is taken in the hidden weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.staging import select
from seesjax.kinds.penalised import Point, Profile, maximise_penalised
from seesjax.kinds.problem import Problem, Weights
from seesjax.kinds.registry import kind_of, problem_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics import linalg
from seesjax.numerics.box import Box
from seesjax.sieves import Neural, PenaltyPoints, Sieve
from seesjax.sieves.neural import Layers, following, orthonormal, overlap

# The range of ω, in units of the ω at which ℓ and ρ bend equally.
_LOWEST, _HIGHEST = 10.0, 1e6
# ω rises only as ρ falls, to hold ωρ at this. A heavier penalty would pull θ towards where the
# unfinished features happen to fit.
_COST_PER_COEFFICIENT = 0.25
# How many standard errors around θ the features should serve: any usual confidence interval.
_REACH = 3.0
# About twenty steps. Adam's usual memory is longer than the whole training.
_ADAM_MEMORY = 0.95
# A squared distance in standard errors. From farther away, Newton's last step can overshoot.
_TOLERANCE = 1.0
_NEWTON_STEPS = 30


class _State(NamedTuple):
    features: Layers
    point: Point
    omega: Array
    moments: Any


def problem_and_start(
    model: Model,
    data: Data,
    criterion: Criterion,
    theta: Array,
    box: Box,
    sieve: Sieve | None,
    points: PenaltyPoints | None,
) -> tuple[Problem, Point]:
    """The SEES problem, with its sieve trained if it is a network, and where to start on it."""
    sieve = model.sieve() if sieve is None else sieve
    if not isinstance(sieve, Neural):
        problem = problem_of(model, data, criterion, theta, sieve, points)
        return problem, Point(problem.start(theta), theta)

    def build(features: Layers) -> Problem:
        return problem_of(model, data, criterion, theta, sieve.using(features), points)

    features = sieve.first_features(kind_of(model).extent(data)[1])
    features, point = _train(build, sieve, features, theta, box)
    return build(features), point


def _train(
    build: Callable[[Layers], Problem], sieve: Neural, first: Layers, theta: Array, box: Box
) -> tuple[Layers, Point]:
    # Imported here, so that only those who train a network wait for it.
    import optax

    problem = build(first)
    start = Point(problem.start(theta), theta)
    loglik_bend, penalty_bend = problem.curvatures(*start)
    unit, size = loglik_bend / penalty_bend, start.beta.size
    unit = jnp.where(jnp.isfinite(unit), unit, 1.0)
    adam = optax.scale_by_adam(b2=_ADAM_MEMORY)

    def step(number: Array, state: _State) -> _State:
        features, point, omega, moments = state
        weights = Weights(1.0, omega, loglik_bend / size)
        solved = maximise_penalised(build(features), point, box, weights, _TOLERANCE, _NEWTON_STEPS)
        point, profile = solved.point, solved.probe.details
        point = point._replace(theta=box.clip(point.theta))

        def loss(network: eqx.nn.MLP) -> tuple[Array, Array]:
            return _loss(build(following(features, network)), point, profile, box, weights)

        gradient, penalty = eqx.filter_grad(loss, has_aux=True)(features.network)
        # The loss grows with ω, so only its gradient's direction compares across steps.
        norm = optax.tree.norm(gradient)
        gradient = jax.tree.map(lambda g: g / jnp.where(norm > 0, norm, 1.0), gradient)
        direction, moments = adam.update(gradient, moments)
        # The rate falls to zero over the second half, so that the weights come to rest.
        rate = sieve.learning_rate * jnp.minimum(1.0, 2 * (1 - number / sieve.steps))
        network = eqx.apply_updates(features.network, jax.tree.map(lambda d: -rate * d, direction))

        moved = orthonormal(network)
        beta = point.beta.reshape(-1, len(moved.mixing)) @ overlap(moved, features).T
        point = point._replace(beta=beta.reshape(1, -1))
        highest = jnp.minimum(2 * omega, _HIGHEST * unit)
        omega = jnp.clip(_COST_PER_COEFFICIENT * size / penalty, _LOWEST * unit, highest)
        return select(jnp.isfinite(norm), _State(moved, point, omega, moments), state)

    state = _State(first, start, _LOWEST * unit, adam.init(first.network))
    state = lax.fori_loop(0, sieve.steps, step, state)
    return state.features, state.point


def _loss(
    problem: Problem, point: Point, profile: Profile, box: Box, weights: Weights
) -> tuple[Array, Array]:
    """ωρ − ℓ, plus ω times what ρ gains as θ moves by `_REACH` standard errors; and ρ.

    θ's score and standard errors rest on dp/dθ, so the features must fit that as well as p.
    """
    beta, theta = point
    values, still = problem.reader(theta, order=1)(beta, profile.slopes), jnp.zeros_like(theta)
    moves = _REACH * linalg.inverse_root(profile.information, box.free)[0]

    def residuals(t: Array) -> Array:
        return problem.residuals(values(moves @ t), theta + moves @ t)

    criterion, (_, penalty) = problem.penalised(values(still), theta, weights)
    return weights.omega * jnp.sum(jax.jacfwd(residuals)(still) ** 2) - criterion, penalty
