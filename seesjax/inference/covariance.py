"""Covariances. Each is a sandwich A⁻¹ B A⁻ᵀ of the estimator's own estimating equation."""

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.options import COV_TYPES
from seesjax.estimators.base import Optimum
from seesjax.solvers import linalg


def covariance(
    optimum: Optimum,
    scores: Array,
    weights: Array,
    free: Array,
    cov_type: Array,
    cluster: Array | None,
) -> Array:
    """The covariance of the `free` parameters, with zeros elsewhere.

    "hessian" takes both A and B from second derivatives, and "opg" both from products of
    scores. "robust" and "cluster" take A from derivatives and B from scores.
    """

    def products(left: Array, right: Array) -> Array:
        return (weights[:, None] * left).T @ right

    influence = scores if optimum.corrected_scores is None else optimum.corrected_scores
    full_scores = scores if optimum.full_scores is None else optimum.full_scores
    jacobian = optimum.information if optimum.jacobian is None else optimum.jacobian
    bread = jnp.where(cov_type == COV_TYPES.index("opg"), products(scores, full_scores), jacobian)

    modelled = optimum.information
    if optimum.corrected_scores is not None:
        # The part of the corrected score that the plain one explains has a known variance.
        loading = products(influence, scores) @ linalg.inverse(products(scores, scores), free)
        rest = influence - scores @ loading.T
        modelled = loading @ modelled @ loading.T + products(rest, rest)
    meat = products(influence, influence)
    if cluster is not None:
        meat = jnp.where(
            cov_type == COV_TYPES.index("cluster"), _clustered(influence, weights, cluster), meat
        )
    meat = jnp.where(cov_type == COV_TYPES.index("hessian"), modelled, meat)

    inverse = linalg.inverse(bread, free)
    meat = jnp.where(jnp.outer(free, free), meat, 0.0)
    sandwich = linalg.product(linalg.product(inverse, meat), inverse.T)
    return (sandwich + sandwich.T) / 2


def _clustered(scores: Array, weights: Array, cluster: Array) -> Array:
    totals = jax.ops.segment_sum(weights[:, None] * scores, cluster, len(cluster))
    groups = jnp.sum(jax.ops.segment_sum(weights, cluster, len(cluster)) > 0)
    return groups / (groups - 1) * totals.T @ totals
