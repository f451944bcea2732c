"""Train a neural sieve's hidden layers on the SEES criterion, before the search for θ.

Each step solves for the last layer and θ by Newton's method, and then moves the hidden weights
by Adam. No Hessian is taken in the hidden weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.forms import Kernels
from seesjax._jax.kernels import kernel
from seesjax.console import show_progress
from seesjax.kinds.penalised import maximise_penalised
from seesjax.kinds.problem import Problem, Profile, Weights
from seesjax.kinds.registry import kind_of, problem_of
from seesjax.kinds.scored import Point
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics import linalg
from seesjax.numerics.arrays import on_host, select, while_loop
from seesjax.numerics.box import Box
from seesjax.sieves import Neural, PenaltyPoints, Sieve
from seesjax.sieves.neural import Layers, Network, following, orthonormal, overlap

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
    number: Array
    bends: tuple[Array, Array]
    """The curvatures of ℓ and ρ at the start."""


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
        return problem, Point(problem.guess(theta), theta)
    trainer = _Trainer(model, data, criterion, theta, box, sieve, points)

    def step(state: _State) -> _State:
        if on_host():
            show_progress(step=state.number + 1)
        return trainer.step(state)

    state = while_loop(lambda state: state.number < sieve.steps, step, trainer.init())
    return trainer.problem(state.features), state.point


class _Trainer(Kernels):
    def __init__(
        self,
        model: Model,
        data: Data,
        criterion: Criterion,
        theta: Array,
        box: Box,
        sieve: Neural,
        points: PenaltyPoints | None,
    ) -> None:
        self._given, self._box, self._sieve, self._points = (
            (model, data, criterion, theta),
            box,
            sieve,
            points,
        )

    def problem(self, features: Layers) -> Problem:
        return problem_of(*self._given, self._sieve.using(features), self._points)

    @kernel
    def init(self) -> _State:
        model, data, _, theta = self._given
        features = self._sieve.first_features(kind_of(model).extent(data)[1])
        problem = self.problem(features)
        start = Point(problem.guess(theta), theta)
        bends, moments = problem.curvatures(start), tuple(_adam().init(features.network))
        return _State(features, start, _LOWEST * _balance(*bends), moments, jnp.int64(0), bends)

    @kernel
    def step(self, state: _State) -> _State:
        features, point, omega, moments, number, bends = state
        box, sieve, unit, size = self._box, self._sieve, _balance(*bends), point.beta.size
        weights = Weights(1.0, omega, bends[0] / size)
        problem = self.problem(features)
        solved = maximise_penalised(problem, point, box, weights, _TOLERANCE, _NEWTON_STEPS)
        point, profile = solved.point, solved.probe.details
        point = point._replace(theta=box.clip(point.theta))

        def loss(network: Network) -> tuple[Array, Array]:
            return _loss(self.problem(following(features, network)), point, profile, box, weights)

        gradient, penalty = jax.grad(loss, has_aux=True)(features.network)
        # The loss grows with ω, so only its gradient's direction compares across steps.
        norm = jnp.sqrt(sum(jnp.sum(each**2) for each in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda g: g / jnp.where(norm > 0, norm, 1.0), gradient)
        direction, moments = _adam().update(gradient, _adam().init(gradient)._make(moments))
        # The rate falls to zero over the second half, so that the weights come to rest.
        rate = sieve.learning_rate * jnp.minimum(1.0, 2 * (1 - number / sieve.steps))
        moved = orthonormal(jax.tree.map(lambda x, d: x - rate * d, features.network, direction))

        beta = point.beta.reshape(-1, len(moved.mixing)) @ overlap(moved, features).T
        point = point._replace(beta=beta.reshape(1, -1))
        highest = jnp.minimum(2 * omega, _HIGHEST * unit)
        omega = jnp.clip(_COST_PER_COEFFICIENT * size / penalty, _LOWEST * unit, highest)
        onward = _State(moved, point, omega, tuple(moments), number, bends)
        return select(jnp.isfinite(norm), onward, state)._replace(number=number + 1)


def _adam() -> Any:
    # Imported here, so that only those who train a network wait for it.
    import optax

    return optax.scale_by_adam(b2=_ADAM_MEMORY)


def _balance(loglik_bend: Array, penalty_bend: Array) -> Array:
    balance = loglik_bend / penalty_bend
    return jnp.where(jnp.isfinite(balance), balance, 1.0)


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
