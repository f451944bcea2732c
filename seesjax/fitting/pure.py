"""Estimation as a pure function from arrays to arrays. `fit` and `monte_carlo` rest on it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax._jax.compiling import compiled
from seesjax._jax.staging import select, stage
from seesjax.errors import require_choice
from seesjax.estimators.base import Estimator
from seesjax.estimators.inference.covariance import Sample, covariance
from seesjax.estimators.inference.diagnosis import diagnose
from seesjax.estimators.inference.distance import check_against
from seesjax.estimators.sees import SEES
from seesjax.fitting.identification import check_moments
from seesjax.fitting.weighting import assess, by_observation, with_criterion
from seesjax.kinds.validation import check
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion, unit_weights
from seesjax.model.options import COV_TYPES, Bounds, Options, Values
from seesjax.model.parameters import Theta
from seesjax.model.solution import Solution, Starts
from seesjax.model.weights import Sampling
from seesjax.numerics import linalg
from seesjax.numerics.box import Box
from seesjax.status import VOID, Status

__all__ = ["check", "estimate", "run"]


def estimate(
    model: Model,
    data: Data,
    estimator: Estimator | None = None,
    *,
    start: Values | None = None,
    fixed: Values | None = None,
    bounds: Bounds | None = None,
    cov_type: str = "hessian",
    cluster: Array | None = None,
    weights: Array | None = None,
    starts: int = 1,
    seed: Any = 0,
    weighting: Any = None,
) -> Solution:
    """Estimate θ from arrays, under your own `jit` and `vmap` if you like.

    `model` and `data` are as `prepare` returns them, and the options are those of `fit`, except
    that `cluster` holds a code from 0 to n − 1 for each row. `weights` count how often each row
    occurs. The values in `data` are not checked, and a failure is only a code in `status`.
    Unlike `fit`, this neither checks the estimate against the exact estimator nor escalates.
    """
    estimator = SEES() if estimator is None else estimator
    require_choice(cov_type, COV_TYPES, "cov_type")
    if (cov_type == "cluster") != (cluster is not None):
        raise ValueError('`cluster` and cov_type="cluster" go together.')
    options = Options.build(
        model,
        start=start,
        fixed=fixed,
        bounds=bounds,
        cov_type=cov_type,
        starts=starts,
        seed=seed,
        weighting=weighting,
    )
    check(model, data, estimator)
    check_moments(model, data, estimator, options)
    counts = unit_weights(data) if weights is None else jnp.asarray(weights, dtype=float)
    sampling = Sampling(counts, clusters=() if cluster is None else (jnp.asarray(cluster),))
    return _run_in_turn(model, data, estimator.fallbacks(model), options, sampling)


@compiled
def _run_in_turn(
    model: Model, data: Data, attempts: list[Estimator], options: Options, sampling: Sampling
) -> Solution:
    solution = run(model, data, attempts[0], options, sampling)

    def retry(attempt: Estimator, _: Any) -> tuple[Solution, Array]:
        return run(model, data, attempt, options, sampling), jnp.array(False)

    for attempt in attempts[1:]:
        # Under `vmap`, a loop is skipped when no lane needs it, and a `cond` is not.
        state = solution, ~solution.converged
        solution, _ = lax.while_loop(lambda x: x[1], functools.partial(retry, attempt), state)
    return solution


def run(
    model: Model,
    data: Data,
    estimator: Estimator,
    options: Options,
    sampling: Sampling | None = None,
) -> Solution:
    """One attempt, with its options already checked, and not compiled."""
    data = jax.tree.map(jnp.asarray, data)
    sample = Sample(model, data, by_observation(sampling or Sampling(unit_weights(data)), data))
    weights = jnp.asarray(sample.sampling.weights)
    model = model.calibrate(data, weights)
    box = Box(*map(jnp.asarray, (options.lower, options.upper, options.free)))
    start = box.clip(_completed(jnp.asarray(options.start), model, data, weights))

    def search(criterion: Criterion, start: Array) -> Solution:
        solve = functools.partial(_solve, model, sample, estimator, criterion, box, options)
        if model.defines("canonical"):
            solve = functools.partial(_in_canonical_form, solve, model, box)
        if options.starts == 1:
            return solve(start)
        return _multistart(solve, start, box, options, jnp.sum(weights))

    return with_criterion(search, model, data, sample.sampling, options.weighting, start)


def _completed(start: Array, model: Model, data: Data, weights: Array) -> Array:
    """The model's own start can cost as much as a fit, and a refit has no use for it."""

    def suggest() -> Array:
        return jnp.where(jnp.isnan(start), jnp.asarray(model.start(data, weights), float), start)

    return lax.cond(jnp.isnan(start).any(), suggest, lambda: start)


def _solve(
    model: Model,
    sample: Sample,
    estimator: Estimator,
    criterion: Criterion,
    box: Box,
    options: Options,
    start: Array,
) -> Solution:
    searched = estimator.optimise(model, sample.data, criterion, start, box)
    optimum, criterion, moments = assess(model, *sample[1:], criterion, searched, box)
    on_bound = box.on_bound(optimum.theta)
    free = box.free & ~on_bound
    scores, weights = criterion.scores(optimum.terms, len(start)), sample.sampling.weights
    cov = covariance(sample, criterion, optimum, jnp.where(free[None], scores, 0.0), free, options)
    status, culprits = diagnose(optimum, criterion, scores, weights, box, searched.information)
    undefined = (status == Status.CONVERGED) & ~jnp.all(jnp.diagonal(cov) >= 0)
    status = jnp.where(undefined, Status.UNIDENTIFIED, status)
    void = jnp.any(status == np.array(VOID))
    if model.defines("review"):
        named = Theta(optimum.theta, model.names)
        irregular = (status == Status.SEPARATION) | (status == Status.UNIDENTIFIED)
        spread = jnp.where(irregular & (cov != 0), jnp.nan, cov)
        evidence = optimum.loglik, sample.data, criterion.weights, box.free, spread
        objection = model.review(named, *evidence)
        status = jnp.where(void | (objection == Status.CONVERGED), status, objection)
    reference = optimum.reference and optimum.reference(criterion)
    unknown = on_bound | (box.free & void)
    return Solution(
        theta=jnp.where(void & box.free, jnp.nan, optimum.theta),
        cov=jnp.where(unknown[:, None] | unknown[None, :], jnp.nan, cov),
        status=status,
        loglik=optimum.loglik,
        gradient_norm=jnp.sqrt(optimum.distance),
        steps=optimum.steps,
        on_bound=on_bound,
        fitted=optimum.fitted,
        omega=optimum.omega,
        penalty=optimum.penalty,
        path=optimum.path,
        multipliers=optimum.multipliers,
        moments=moments,
        culprits=culprits,
        check=reference and check_against(reference, optimum.theta, box),
    )


def _in_canonical_form(
    solve: Callable[[Array], Solution], model: Model, box: Box, start: Array
) -> Solution:
    """Solve once more if the estimate is a relabelling, such as of types, of the standard one."""
    solve, blank = stage(solve, start)

    def iterate(state: tuple[Solution, Array, Any, Any]) -> tuple[Solution, Any, Any, Any]:
        _, start, first, _ = state
        solution = solve(start)
        theta = jnp.asarray(model.canonical(Theta(solution.theta, model.names)))
        moved = theta != solution.theta
        allowed = jnp.all((box.free | ~moved) & (box.lower <= theta) & (theta <= box.upper))
        return solution, theta, False, first & solution.converged & jnp.any(moved) & allowed

    return lax.while_loop(lambda state: state[3], iterate, (blank, start, True, True))[0]


def _multistart(solve: Any, first: Array, box: Box, options: Options, rows: Array) -> Solution:
    """The best of several fits: one from the usual start, the rest scattered around the best."""
    solve, blank = stage(solve, first)

    def attempt(best: Solution, number: Array) -> tuple[Solution, Starts]:
        key = jax.random.fold_in(jax.random.key(options.seed), number)
        found = solve(jnp.where(number == 0, first, _scatter(key, best, first, box, rows)))
        better = found.converged & (~best.converged | (found.loglik > best.loglik + 1e-6))
        ended = Starts(found.theta, found.loglik, found.status)
        return select((number == 0) | better, found, best), ended

    best, starts = lax.scan(attempt, blank, jnp.arange(options.starts))
    return eqx.tree_at(lambda s: s.starts, best, starts, is_leaf=lambda x: x is None)


def _scatter(key: Array, best: Solution, first: Array, box: Box, rows: Array) -> Array:
    """A random start: uniform between two bounds, and otherwise far out along the covariance.

    The spread is the uncertainty of a sample of four rows, so it does not depend on units.
    """
    normal_key, uniform_key = jax.random.split(key)
    noise = jax.random.normal(normal_key, first.shape)
    known = best.converged & box.free & ~best.on_bound
    root, _ = linalg.inverse_root(best.cov, known)
    shaped = jnp.nan_to_num(best.cov) @ root @ noise * jnp.sqrt(rows / 4)
    theta = jnp.where(known, best.theta + shaped, first + (1 + jnp.abs(first)) * noise)
    # Reflect rather than clip: a model is often undefined on its bounds.
    theta = jnp.where(theta < box.lower, 2 * box.lower - theta, theta)
    theta = jnp.where(theta > box.upper, 2 * box.upper - theta, theta)
    width = box.upper - box.lower
    between = box.lower + width * jax.random.uniform(uniform_key, first.shape)
    return jnp.where(box.free, jnp.where(jnp.isfinite(width), between, theta), first)
