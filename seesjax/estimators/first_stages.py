"""First stages: estimates of p that do not impose equilibrium.

Each returns p as a function of the rows' weights. Its derivative in a row's weight is that
row's influence, which is how standard errors allow for the first stage.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.errors import ModelError
from seesjax.estimators.kernel import cross_validated_bandwidth, local_linear
from seesjax.kinds.penalised import Point, follow, maximise_penalised
from seesjax.kinds.problem import Weights
from seesjax.kinds.registry import check_pairing, kind_of, problem_of, system_of
from seesjax.model.base import Data, Model, missing
from seesjax.model.criteria import Likelihood
from seesjax.model.finite import FiniteModel
from seesjax.model.separable import SeparableModel
from seesjax.numerics import linalg
from seesjax.numerics.box import Box
from seesjax.sieves import BSpline, Chebyshev, Observed, Sieve, Table
from seesjax.status import Status

NAMES = ("sieve", "frequencies", "kernel")

Choice = str | Sieve | None


class FirstStage(NamedTuple):
    p: Callable[[Array], Array]
    status: Array | Status = Status.CONVERGED


def check_first_stage(choice: Choice, model: Model, data: Data) -> None:
    """Refuse a first stage that the model cannot support."""
    system_of(model, data)
    if model.defines("score_unit"):
        raise ModelError(
            f"{type(model).__name__} scores whole units, as with hidden types, so the rows alone "
            "give no first stage. Use SEES(), MLE(), or NPL() run to convergence."
        )
    choice = _resolve(choice, model, data)
    if isinstance(choice, Sieve):
        if isinstance(choice, Table) and isinstance(model, SeparableModel):
            raise ModelError("A first stage cannot fit a free p in each row. Use a BSpline.")
        check_pairing(model, data, choice, Observed())
        return
    needed = "frequencies" if choice == "frequencies" else "measurement"
    if not model.defines(needed):
        raise missing(model, needed, f"the first stage {choice!r}")


def first_stage(
    choice: Choice, model: Model, data: Data, weights: Array, start: Array, box: Box
) -> FirstStage:
    choice = _resolve(choice, model, data)
    if isinstance(choice, Sieve):
        return _sieve(choice, model, data, weights, start, box)
    if isinstance(model, FiniteModel):
        return FirstStage(lambda weights: model.frequencies(data, weights).reshape(1, -1))
    assert isinstance(model, SeparableModel)
    return _kernel(model, data, weights)


def _resolve(choice: Choice, model: Model, data: Data) -> str | Sieve:
    unordered = isinstance(model, FiniteModel) and model.sieve_inputs() is None
    if choice is None:
        # Where states have neighbours, smoothing beats the frequencies of thinly visited ones.
        choice = "frequencies" if unordered and model.defines("frequencies") else "sieve"
    if choice != "sieve":
        return choice
    if unordered:
        return model.sieve()
    # Here the data alone fit the sieve, so it is small, and grows at the usual rate.
    rows, (_, dimensions, _) = len(jax.tree.leaves(data)[0]), kind_of(model).extent(data)
    if dimensions > 2:
        return Chebyshev(2, roughness=1e-3)
    return BSpline(max(4, round(rows ** (1 / (4 + dimensions)))), roughness=1e-3)


def _kernel(model: SeparableModel, data: Data, weights: Array) -> FirstStage:
    x = jnp.column_stack([data[name] for name in model.covariates])
    spread = x.std(axis=0, keepdims=True)
    x = (x - x.mean(axis=0, keepdims=True)) / jnp.where(spread > 0, spread, 1.0)
    y = jax.vmap(model.measurement)(data).reshape(len(x), -1)
    bandwidth = cross_validated_bandwidth(x, y, weights)
    return FirstStage(lambda weights: local_linear(x, y, weights, bandwidth))


def _sieve(
    sieve: Sieve, model: Model, data: Data, weights: Array, start: Array, box: Box
) -> FirstStage:
    """Sieve maximum likelihood, over θ too where the sieve's inputs depend on it.

    The equilibrium condition keeps the weight of a single row, or of one in each finite state.
    That vanishes in the limit, and settles what the likelihood leaves open, such as the scale of
    an index, or p in states that the data lack.
    """
    problem = problem_of(model, data, Likelihood(weights), start, sieve, Observed())
    point = Point(problem.start(start), start)
    loglik_bend, penalty_bend = problem.curvatures(*point)
    share = (kind_of(model).extent(data)[0] if isinstance(model, FiniteModel) else 1) / jnp.sum(
        weights
    )
    criterion = Weights(1.0, share * loglik_bend / penalty_bend, loglik_bend / point.beta.size)
    outcome = maximise_penalised(problem, point, box, criterion, 1e-10, 500)
    (beta, theta), profile = outcome.probe.point, outcome.probe.details
    block = problem.derivatives(beta, theta, criterion).beta_beta
    factor, _ = linalg.cholesky(block)
    root, _ = linalg.inverse_root(profile.information, box.free & ~box.on_bound(theta))
    read, still = problem.reader(theta, order=1), jnp.zeros_like(theta)

    def p(new_weights: Array) -> Array:
        def gain(beta: Array, move: Array) -> Array:
            return (new_weights - weights) @ problem.terms(read(beta)(move), theta + move)

        # One Newton step from the solution has the solution's derivative in the weights.
        pull, push = jax.grad(gain, (0, 1))(beta, still)
        move = root @ root.T @ (push + jnp.sum(profile.slopes * pull[..., None], axis=(0, 1)))
        correction = linalg.solve_with(factor, lambda x: block @ x, pull[..., None])[..., 0]
        moved = beta + correction + follow(profile.slopes, move)
        fitted = problem.fitted(read(moved)(move), theta + move).p
        return fitted.reshape(len(fitted) if isinstance(model, SeparableModel) else 1, -1)

    return FirstStage(p, outcome.status)
