"""The plug-in second stage: invert the equilibrium condition in each row, and summarise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.estimators.base import Optimum
from seesjax.estimators.first_stages import FirstStage
from seesjax.kinds.system import System
from seesjax.numerics import linalg
from seesjax.numerics.box import Box
from seesjax.status import Status


def plug_in(system: System, first: FirstStage, start: Array, box: Box, summary: str) -> Optimum:
    """The median or the mean of the θ that the rows imply."""

    def estimate(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        p = first.p(weights)
        implied = jax.vmap(system.model.invert)(system.unstack(p), system.data)
        summarise = _median if summary == "median" else _mean
        theta = jax.vmap(summarise, (1, None))(implied.reshape(len(p), -1), weights)
        return theta, (theta, p)

    weights = system.criterion.weights
    influence, (theta, p) = jax.jacrev(estimate, has_aux=True)(weights)
    theta = jnp.where(box.free, box.clip(theta), start)
    information = linalg.inverse(influence * weights[None] @ influence.T, box.free)

    # There is no objective, so inference gets the quadratic with this influence function.
    def terms(move: Array) -> Array:
        pulled = information @ move
        return influence.T @ pulled - move @ pulled / (2 * jnp.sum(weights))

    status = jnp.where(jnp.all(jnp.isfinite(theta)), first.status, Status.NOT_FINITE)
    loglik, fitted = system.loglik(p, theta), system.fitted(p, theta)
    return Optimum(theta, status, loglik, jnp.zeros(()), jnp.int64(1), information, terms, fitted)


def _mean(values: Array, weights: Array) -> Array:
    return jnp.average(values, weights=weights)


def _median(values: Array, weights: Array) -> Array:
    """The weighted median, with the derivative of a smoothed one."""
    held, held_weights = lax.stop_gradient((values, weights))
    order = jnp.argsort(held)
    counted, total = jnp.cumsum(held_weights[order]), jnp.sum(held_weights)

    def quantile(share: float) -> Array:
        sides = (jnp.searchsorted(counted, share * total, side=s) for s in ("left", "right"))
        return jnp.mean(jnp.stack([held[order[side]] for side in sides]))

    median = quantile(0.5)
    # Silverman's rule, for a logistic kernel.
    width = 0.37 * (quantile(0.75) - quantile(0.25)) * total**-0.2

    def balance(centre: Array, values: Array, weights: Array) -> Array:
        return jnp.average(lax.logistic((centre - values) / width), weights=weights)

    density = jax.grad(balance)(median, held, held_weights)
    imbalance = balance(median, values, weights)
    return median - (imbalance - lax.stop_gradient(imbalance)) / density
