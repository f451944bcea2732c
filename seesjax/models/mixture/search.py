"""Rough fits: those that give a mixture its start, and those that ask if it needs every type."""

import itertools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import SeparableModel, Status
from seesjax.extend import (
    UNIT,
    Box,
    Data,
    Likelihood,
    Probe,
    Theta,
    equilibrium,
    linalg,
    newton,
    scalars,
)

if TYPE_CHECKING:
    from seesjax.models.mixture.mixture import Mixture

# Squared distances, in standard errors.
_ROUGHLY, _CLOSELY = 1.0, 0.02
_STEPS = 30
# Types that coincide are a stationary point. This is in units of one unit's sampling variance.
_LEAST_VARIANCE = 0.25
_NEAREST_BOUND = 0.9
# The scores say little of the shares while the types are close, and would send one to 0.
_LARGEST_SWING = 1.0
# In standard errors: of a difference between types, and of a share.
_DISTINCT = 2.0


def start(mixture: "Mixture", data: Data, weights: Array) -> Array:
    """A rough estimate. Newton's method would leap away from where the types nearly coincide."""
    box = _box(mixture, np.ones(len(mixture.names), dtype=bool))
    return _climb(
        mixture, data, weights, _spread_types(mixture, data, weights), box, _ROUGHLY
    ).point


def _spread_types(mixture: "Mixture", data: Data, weights: Array) -> Array:
    """Equal shares, and types set around the estimate with one type.

    Hidden types make a unit's score vary more than its rows' scores account for. The excess
    estimates how far apart they lie, and in which direction.
    """
    model, layout = mixture.model, mixture._layout
    rows = (
        data if model.defines("score_unit") else {name: data[name] for name in data if name != UNIT}
    )
    box = _box(model, np.ones(len(layout.inner), dtype=bool))
    first = box.clip(jnp.asarray(model.start(rows, weights), dtype=float))
    pooled = _climb(model, rows, weights, first, box, _ROUGHLY)

    scores, unit = pooled.details[:, layout.own], data.get(UNIT, jnp.arange(len(weights)))
    by_unit = jax.ops.segment_sum(scores, unit, len(weights))
    root, _ = linalg.inverse_root(_outer(scores, weights), jnp.ones(scores.shape[1], dtype=bool))
    ratios, directions = linalg.eigh(_outer(by_unit @ root, weights))
    n_units = weights @ (unit == jnp.arange(len(weights)))
    step = (
        root @ directions[:, -1] * jnp.sqrt(n_units * jnp.maximum(ratios[-1] - 1, _LEAST_VARIANCE))
    )
    # The model's own start may be unusable, and the user's may then replace the common values.
    step = jnp.where(jnp.isfinite(step).all(), step, (1 + jnp.abs(first[layout.own])) / 4)
    step = jnp.zeros_like(first).at[layout.own].set(jnp.where(step[0] < 0, -step, step))

    places = np.arange(layout.types) - (layout.types - 1) / 2
    moves = places[:, None] / (places.std() or 1.0) * step
    room = (_NEAREST_BOUND * (limit - pooled.point) for limit in (box.lower, box.upper))
    return layout.join(
        pooled.point + jnp.clip(moves, *room), jnp.zeros((layout.types, len(layout.terms)))
    )


def review(
    mixture: "Mixture",
    theta: Array,
    loglik: Array,
    data: Data,
    weights: Array,
    free: Array,
    cov: Array,
) -> Array:
    """There are too many types if they are indistinct, and Akaike's criterion prefers one fewer.

    Either alone would mislead: standard errors are wide for a type that is plainly extreme, and
    a regular maximum is an estimate, whichever model the user then prefers.
    """
    layout = mixture._layout
    distinct = _are_distinct(mixture, theta, data, weights, cov)

    def over_one_fewer() -> Array:
        # What has no variance is on a bound, which may be the user's.
        movable = free & (jnp.diagonal(cov) != 0)
        return loglik - _best_with_one_fewer(mixture, theta, data, weights, movable)

    # Where a solution is costly, these refits would take far longer than the fit itself.
    costly = mixture.defines("at_resolution")
    gain = lax.cond(distinct, lambda: jnp.inf, over_one_fewer) if costly else over_one_fewer()
    weak = gain < len(layout.own) + len(layout.terms)
    needless = weak & ~distinct
    status = jnp.where(needless, Status.TOO_MANY_TYPES, Status.CONVERGED)
    # More types can always match fewer, so here it is the search that has failed.
    status = jnp.where(gain < -1, Status.NOT_A_MAXIMUM, status)
    # Merging two types would undo what the user has fixed of them.
    mergeable = free.at[layout.positions[0, layout.common]].set(True).all()
    return jnp.where(mergeable, status, Status.CONVERGED)


def _are_distinct(
    mixture: "Mixture", theta: Array, data: Data, weights: Array, cov: Array
) -> Array:
    """Whether every two types differ in some parameter, and every share differs from 0."""
    layout, (left, right) = mixture._layout, np.triu_indices(mixture.types, 1)

    def contrasts(theta: Array) -> tuple[Array, Array]:
        own = layout.split(theta)[0][:, layout.own]
        return own[left] - own[right], _mean_shares(mixture, theta, data, weights)

    apart, present = (
        value**2 > _DISTINCT**2 * jnp.abs(jnp.sum(slope @ cov * slope, axis=-1))
        for value, slope in zip(contrasts(theta), jax.jacfwd(contrasts)(theta), strict=True)
    )
    return apart.any(axis=1).all() & present.all()


def _mean_shares(mixture: "Mixture", theta: Array, data: Data, weights: Array) -> Array:
    named = Theta(theta, mixture.names)
    return (
        weights
        @ jnp.exp(jax.vmap(lambda row: mixture._log_shares(named, row))(data))
        / weights.sum()
    )


def _best_with_one_fewer(
    mixture: "Mixture", theta: Array, data: Data, weights: Array, free: Array
) -> Array:
    """The highest log-likelihood found by merging two of the types at θ, and fitting again."""
    fewer = mixture._replace(types=mixture.types - 1)
    layout, shares = fewer._layout, _mean_shares(mixture, theta, data, weights)
    by_type, coefficients = mixture._layout.split(theta)

    def merged(pair: tuple[int, int]) -> Array:
        mass = shares[np.array(pair)] + np.finfo(float).tiny
        others = np.delete(np.arange(mixture.types), pair)
        tables = [
            (mass / mass.sum() @ x[np.array(pair)], x[others]) for x in (by_type, coefficients)
        ]
        return layout.join(*map(jnp.vstack, tables))

    movable = jnp.ones(len(fewer.names), dtype=bool)
    common = layout.positions[0, layout.common], mixture._layout.positions[0, layout.common]
    box = _box(fewer, movable.at[common[0]].set(free[common[1]]))
    starts = jnp.stack([merged(pair) for pair in itertools.combinations(range(mixture.types), 2)])
    found = lax.map(lambda start: -_climb(fewer, data, weights, start, box, _CLOSELY).merit, starts)
    return jnp.nanmax(found)


def by_row(model: Any, theta: Theta, p: Any, data: Data) -> Array:
    """`loglik` in every row, at the equilibrium `p`."""
    if isinstance(model, SeparableModel):
        return jax.vmap(lambda own, row: model.loglik(own, theta, row))(p, data)
    return jax.vmap(lambda row: model.loglik(p, theta, row))(data)


def _climb(
    model: Any, data: Data, weights: Array, start: Array, box: Box, tolerance: float
) -> Probe:
    """Maximise the exact likelihood by the outer product of its scores, which become `details`.

    That compiles to little, and leads uphill wherever the likelihood is not concave.
    """
    # With several equilibria, the data choose the branch.
    guess = model.frequencies(data, weights) if model.defines("frequencies") else None

    def terms(theta: Array) -> tuple[Array, Array]:
        p, _ = equilibrium(model, theta, data, guess)
        rows = by_row(model, Theta(theta, model.names), p, data)
        return (Likelihood(weights).terms(model, data, theta, rows),) * 2

    def probe(theta: Array) -> Probe:
        theta = box.clip(theta)
        scores, values = jax.jacfwd(terms, has_aux=True)(theta)
        step = box.ascent(theta, weights @ scores, _outer(scores, weights))
        length = 1 / jnp.maximum(1, _swing(model, step.theta, data) / _LARGEST_SWING)
        move, gain = length * step.theta, length * step.gain
        return Probe(theta, move, -weights @ values, gain, step.distance, scores)

    return newton(probe, start, tolerance, _STEPS).probe


def _swing(model: Any, step: Array, data: Data) -> Array:
    """The most that a step changes any unit's log-odds of a type."""
    if not model.defines("posterior"):
        return jnp.zeros(())
    named = Theta(step, model.names)
    return jnp.ptp(jax.vmap(lambda row: model._log_shares(named, row))(data), axis=1).max()


def _outer(scores: Array, weights: Array) -> Array:
    return (weights[:, None] * scores).T @ scores


def _box(model: Any, free: Any) -> Box:
    lower, upper = np.array([(each.lower, each.upper) for each in scalars(model)], dtype=float).T
    return Box(jnp.asarray(lower), jnp.asarray(upper), jnp.asarray(free))
