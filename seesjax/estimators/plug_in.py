"""The plug-in second stage: invert the equilibrium condition in each row, and summarise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.kernels import kernel
from seesjax.estimators.base import Optimum
from seesjax.estimators.first_stages import Choice, first_stage
from seesjax.kinds.system import System
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.status import Status


def plug_in(system: System, choice: Choice, start: Array, box: Box, summary: str) -> Optimum:
    """The median or the mean of the θ that the rows imply."""
    found, weights = _summarised(system, choice, start, box, summary), system.criterion.weights

    # There is no objective, so inference gets the quadratic with this influence function.
    def levels(moves: Array) -> Array:
        return (
            moves @ (weights @ found["slopes"])
            - xp.sum(moves @ found["information"] * moves, 1) / 2
        )

    ended = {"distance": xp.zeros(()), "steps": xp.int64(1), "terms": xp.zeros(len(weights))}
    return Optimum(levels=levels, **ended, **found)


@kernel
def _summarised(system: System, choice: Choice, start: Array, box: Box, summary: str) -> Any:
    first = first_stage(choice, system, start, box)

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
    return {
        "theta": theta,
        "status": jnp.where(jnp.all(jnp.isfinite(theta)), first.status, Status.NOT_FINITE),
        "loglik": system.loglik(p, theta),
        "information": information,
        "slopes": influence.T @ information,
        "fitted": system.fitted(p, theta),
    }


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
