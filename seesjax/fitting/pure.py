"""Estimation as a pure function from arrays to arrays. `fit` and `monte_carlo` rest on it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.compiling import compiled
from seesjax._jax.kernels import kernel
from seesjax.errors import require_choice
from seesjax.estimators.base import Estimator
from seesjax.estimators.inference.agreement import robust_ratios
from seesjax.estimators.inference.covariance import Sample, covariance
from seesjax.estimators.inference.diagnosis import diagnose
from seesjax.estimators.inference.distance import check_against
from seesjax.estimators.refined import suited
from seesjax.estimators.sees import SEES
from seesjax.fitting.checks import check, check_moments
from seesjax.fitting.restarts import Restarts, Trial
from seesjax.fitting.weighting import assess, by_observation, first_trial
from seesjax.kinds.criterion import criterion_of
from seesjax.kinds.registry import calibrated
from seesjax.kinds.rotated import rotate
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion, unit_weights
from seesjax.model.options import COV_TYPES, Bounds, Options, Values
from seesjax.model.parameters import Theta, scalars
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling
from seesjax.numerics import linalg
from seesjax.numerics.arrays import when, xp
from seesjax.numerics.box import Box
from seesjax.numerics.driver import drive
from seesjax.status import VOID, Status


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
    estimator = suited(SEES() if estimator is None else estimator, model)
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
    return _run_in_turn(model, data, estimator._in_one_program(model, data), options, sampling)


@compiled
def _run_in_turn(
    model: Model, data: Data, attempts: list[Estimator], options: Options, sampling: Sampling
) -> Solution:
    solution = run(model, data, attempts[0], options, sampling)

    def retry(attempt: Estimator, _: Solution) -> Solution:
        return run(model, data, attempt, options, sampling)

    for attempt in attempts[1:]:
        solution = when(~solution.converged, functools.partial(retry, attempt), solution)
    return solution


def run(
    model: Model,
    data: Data,
    estimator: Estimator,
    options: Options,
    sampling: Sampling | None = None,
) -> Solution:
    """One attempt, with its options already checked: on the host, or in a traced program."""
    data, options, sampling = jax.tree.map(xp.asarray, (data, options, sampling))
    sample = Sample(model, data, by_observation(sampling or Sampling(unit_weights(data)), data))
    weights, weighting = sample.sampling.weights, options.weighting
    model, box = calibrated(model, data, weights), Box(options.lower, options.upper, options.free)
    first = Trial(box.clip(completed(options.start, model, data, weights)))
    criterion, data = criterion_of(model, data, weights, options.draws)
    sample = sample._replace(data=data)

    def search(trial: Trial) -> Solution:
        weighted, within = criterion, box
        if weighting is not None:
            centre = xp.zeros(len(trial.root)) if weighting.centre is None else weighting.centre
            weighted = criterion.weighted(trial.root, trial.scale, centre)
            if weighting.held is not None:
                within = box._replace(
                    free=box.free & (xp.isnan(weighting.held) | ~trial.first_step)
                )
        return _solve(model, sample, estimator, weighted, within, options, trial.start)

    if weighting is not None:
        first = first_trial(model, data, sample.sampling, criterion, weighting, first.start)
    elif options.starts == 1 and not model.defines("canonical"):
        return search(first)
    restarts = Restarts(model, options, box, xp.sum(weights))
    return restarts.solution(drive(restarts, search, first))


def completed(start: Array, model: Model, data: Data, weights: Array) -> Array:
    """The model's own start can cost as much as a fit, and a refit has no use for it."""
    if not model.defines("start"):
        return xp.where(xp.isnan(start), np.array([x.start for x in scalars(model)], float), start)
    return when(xp.isnan(start).any(), lambda start: _suggested(model, data, weights, start), start)


@kernel
def _suggested(model: Model, data: Data, weights: Array, start: Array) -> Array:
    return jnp.where(jnp.isnan(start), jnp.asarray(model.start(data, weights), float), start)


@kernel
def _review(model: Model, theta: Array, *evidence: Any) -> Array:
    return model.review(Theta(theta, model.names), *evidence)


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
    scores, weights = criterion.scores(optimum.terms, optimum.slopes), sample.sampling.weights
    cov = covariance(sample, criterion, optimum, xp.where(free[None], scores, 0.0), free, options)
    status, culprits = diagnose(optimum, scores, weights, box, searched.information)
    undefined = (status == Status.CONVERGED) & ~xp.all(xp.diagonal(cov) >= 0)
    status = xp.where(undefined, Status.UNIDENTIFIED, status)
    void = xp.any(status == np.array(VOID))
    ratios = None
    if moments is None and estimator.efficient:
        ratios = robust_ratios(xp.where(free[None], scores, 0.0), weights, cov)
    theta, root = optimum.theta, None
    if optimum.axes is not None:
        root = optimum.axes[1] @ cov @ linalg.inverse_root(cov, free)[0]
        theta, cov = rotate(theta, *optimum.axes), root @ root.T
    if model.defines("review"):
        irregular = (status == Status.SEPARATION) | (status == Status.UNIDENTIFIED)
        spread = xp.where(irregular & (cov != 0), xp.nan, cov)
        evidence = optimum.loglik, sample.data, criterion.weights, box.free, spread
        objection = _review(model, theta, *evidence)
        status = xp.where(void | (objection == Status.CONVERGED), status, objection)
    unknown = on_bound | (box.free & void)
    return Solution(
        theta=xp.where(void & box.free, xp.nan, theta),
        cov=xp.where(unknown[:, None] | unknown[None, :], xp.nan, cov),
        status=status,
        loglik=optimum.loglik,
        gradient_norm=xp.sqrt(optimum.distance),
        steps=optimum.steps,
        on_bound=on_bound,
        fitted=optimum.fitted,
        omega=optimum.omega,
        penalty=optimum.penalty,
        path=optimum.path,
        multipliers=optimum.multipliers,
        moments=moments,
        culprits=culprits,
        robust_ratios=ratios,
        cov_root=root,
        check=optimum.reference and check_against(optimum.reference, optimum.theta, box),
    )
