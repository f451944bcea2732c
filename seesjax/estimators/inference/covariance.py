"""Covariances. Each is a sandwich A⁻¹ B A⁻ᵀ of the estimator's own estimating equation."""

from typing import NamedTuple

from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.estimators.inference.calibration import calibration_scores
from seesjax.kinds.rotated import rotate
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT, Criterion
from seesjax.model.options import COV_TYPES, Options
from seesjax.model.weights import Sampling
from seesjax.numerics import linalg
from seesjax.numerics.arrays import segment_sum, xp


class Sample(NamedTuple):
    """The data, how they were drawn, and the model before it was calibrated on them."""

    model: Model
    data: Data
    sampling: Sampling


def covariance(
    sample: Sample,
    criterion: Criterion,
    optimum: Optimum,
    scores: Array,
    free: Array,
    options: Options,
) -> Array:
    """The covariance of the `free` parameters, with zeros elsewhere.

    "hessian" takes both A and B from second derivatives, and "opg" both from products of
    scores. "robust" and "cluster" take A from derivatives and B from scores, to which they add
    each unit's influence through what the model calibrates.
    """
    sampling, cov_type = sample.sampling, options.cov_type

    def products(left: Array, right: Array) -> Array:
        return (sampling.weights[:, None] * left).T @ right

    influence = (
        scores
        if optimum.corrected_scores is None
        else _by_unit(optimum.corrected_scores, sample.data)
    )
    full_scores = scores if optimum.full_scores is None else optimum.full_scores
    jacobian = optimum.information if optimum.jacobian is None else optimum.jacobian
    bread = xp.where(cov_type == COV_TYPES.index("opg"), products(scores, full_scores), jacobian)

    modelled = optimum.information
    if optimum.corrected_scores is not None:
        # The part of the corrected score that the plain one explains has a known variance.
        loading = products(influence, scores) @ linalg.inverse(products(scores, scores), free)
        rest = influence - scores @ loading.T
        modelled = loading @ modelled @ loading.T + products(rest, rest)
    whole = influence
    if options.calibration_noise:
        is_pseudo = optimum.full_scores is not None or optimum.corrected_scores is not None
        origin, basis = optimum.axes or (0 * optimum.theta, xp.eye(len(free)))
        data, at = sample.data, (criterion, optimum.fitted, rotate(optimum.theta, origin, basis))
        added = calibration_scores(sample.model, data, sampling.weights, *at, influence, is_pseudo)
        added = xp.where(free[None], _by_unit(added, data), 0.0)
        whole = influence + xp.where(free[None], added @ basis, 0.0)
    meat = xp.where(
        cov_type == COV_TYPES.index("opg"),
        products(influence, influence),
        variance(whole, sampling, inflate=options.weighting is None)
        + criterion.score_noise(optimum.terms, optimum.slopes),
    )
    meat = xp.where(cov_type == COV_TYPES.index("hessian"), modelled, meat)

    inverse = linalg.inverse(bread, free)
    meat = xp.where(xp.outer(free, free), meat, 0.0)
    sandwich = linalg.product(linalg.product(inverse, meat), inverse.T)
    return (sandwich + sandwich.T) / 2


def variance(terms: Array, sampling: Sampling, inflate: bool = True) -> Array:
    """The variance of the weighted sum of the units' `terms`, each of which has mean zero.

    `inflate` multiplies a sum over G clusters by G/(G − 1).
    """
    independent = (sampling.squared_weights[:, None] * terms).T @ terms
    if not sampling.clusters:
        return independent
    first, *others = (
        _clustered(terms, sampling.weights, codes, inflate) for codes in sampling.clusters
    )
    if not others:
        return first
    # Cameron, Gelbach and Miller (2011). The difference can have negative eigenvalues, which are
    # set to 0 in a basis that does not depend on the parameters' units.
    root, _ = linalg.inverse_root(independent, xp.diagonal(independent) > 0)
    values, vectors = linalg.eigh(root.T @ (first + others[0] - others[1]) @ root)
    back = independent @ root @ vectors
    return (back * xp.maximum(values, 0.0)[None]) @ back.T


def _clustered(terms: Array, weights: Array, codes: Array, inflate: bool) -> Array:
    totals = segment_sum(weights[:, None] * terms, codes, len(codes))
    groups = xp.sum(segment_sum(weights, codes, len(codes)) > 0)
    return (groups / (groups - 1) if inflate else 1.0) * totals.T @ totals


def _by_unit(by_row: Array, data: Data) -> Array:
    """Each unit's total, in its first row."""
    return segment_sum(by_row, data[UNIT], len(by_row)) if UNIT in data else by_row
