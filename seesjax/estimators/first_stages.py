"""First stages: estimates of p that do not impose equilibrium.

Each returns p as a function of the rows' weights. Its derivative in a row's weight is that
row's influence, which is how standard errors allow for the first stage.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.errors import ModelError
from seesjax.estimators.smoothing import cross_validated_bandwidth, local_linear
from seesjax.kinds.penalised import maximise_penalised
from seesjax.kinds.problem import Weights
from seesjax.kinds.registry import check_pairing, kind_of, problem_of, system_of
from seesjax.kinds.scored import Point, follow
from seesjax.kinds.system import System
from seesjax.model.base import Data, Model, missing
from seesjax.model.criteria import Likelihood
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
    if model.defines("score_unit") or model.market_column is not None:
        raise ModelError(
            f"{type(model).__name__} scores whole units, as with hidden types or groups, so the "
            "rows alone give no first stage. Use SEES(), MLE(), or NPL() to convergence."
        )
    choice = _resolve(choice, model, data)
    if isinstance(choice, Sieve):
        if isinstance(choice, Table) and kind_of(model).by_row:
            raise ModelError("A first stage cannot fit a free p in each row. Use a BSpline.")
        check_pairing(model, data, choice, Observed())
        return
    needed = "frequencies" if choice == "frequencies" else "measurement"
    if not model.defines(needed):
        raise missing(model, needed, f"the first stage {choice!r}")


def first_stage(choice: Choice, system: System, start: Array, box: Box) -> FirstStage:
    model, data, weights = system.model, system.data, system.criterion.weights
    choice = _resolve(choice, model, data)
    if isinstance(choice, Sieve):
        return _sieve(choice, model, data, weights, start, box)
    if choice == "frequencies":
        return FirstStage(lambda weights: model.frequencies(data, weights).reshape(1, -1))
    return _kernel(model, data, weights)


@kernel
def first_estimate(system: System, choice: Choice, start: Array, box: Box) -> Array:
    """The first stage's p alone."""
    return first_stage(choice, system, start, box).p(system.criterion.weights)


def _resolve(choice: Choice, model: Model, data: Data) -> str | Sieve:
    unordered = not kind_of(model).has_coordinates()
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


def _kernel(model: Any, data: Data, weights: Array) -> FirstStage:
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
    kind = kind_of(model)
    problem = problem_of(model, data, Likelihood(weights), start, sieve, Observed())
    # The equilibrium has too little weight here to precondition an iterative solve.
    problem = problem.replace(matrix_free=False)
    point = Point(problem.guess(start), start)
    loglik_bend, penalty_bend = problem.curvatures(point)
    share = (1 if kind.by_row else kind.extent(data)[0]) / jnp.sum(weights)
    criterion = Weights(1.0, share * loglik_bend / penalty_bend, loglik_bend / point.beta.size)
    outcome = maximise_penalised(problem, point, box, criterion, 1e-10, 500)
    (beta, theta), profile = outcome.probe.point, outcome.probe.details
    block = problem.derivatives(Point(beta, theta), criterion).beta_beta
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
        return fitted.reshape(len(fitted) if kind.by_row else 1, -1)

    return FirstStage(p, outcome.status)
