"""The arithmetic of dynamic logit choice.

Tables have shape (actions, states), after an axis of periods if the horizon is finite, so that
the long axis is the contiguous one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.models.choice.transitions import Motion

RULED_OUT = -1e10
"""What stands for the utility of an action that cannot be taken. −∞ would make 0·∞ of it."""


def allowed(utility: Array) -> Array:
    """Which actions can be taken. NaN passes, so that it shows in the fit."""
    return ~(utility <= RULED_OUT / 10)


def expected_maximum(values: Array) -> Array:
    """The value of choosing among the actions, before their logit shocks are seen."""
    if values.shape[-2] == 2:
        return _log_add_exp(values[..., 0, :], values[..., 1, :])
    return _log_sum_exp(values)


def log_policy(values: Array) -> Array:
    """The log-probability of each action."""
    return values - expected_maximum(values)[..., None, :]


def look_ahead(law: Motion, values: Array, terminal: Array) -> Array:
    """In each period, the mean of the next period's `values` under each action."""
    following = jnp.concatenate([values[1:], terminal[None]])
    return jax.vmap(law.expect)(following, jnp.arange(len(values)))


def induct(
    law: Motion,
    discount: Any,
    terminal: Array,
    periods: int,
    value: Callable[[Array, Array], Array],
) -> Array:
    """Backward induction. `value(period, future)` values each state, given each action's future."""

    def step(following: Array, period: Array) -> tuple[Array, Array]:
        values = law.relative(value(period, discount * law.expect(following, period)))
        return values, values

    return lax.scan(step, terminal, jnp.arange(periods), reverse=True)[1]


# These rules' derivatives compile to far less than those of JAX's `logsumexp`.
@jax.custom_jvp
def _log_sum_exp(values: Array) -> Array:
    top = values.max(axis=-2, keepdims=True)
    return top[..., 0, :] + jnp.log(jnp.exp(values - top).sum(axis=-2))


_log_sum_exp.defjvps(
    lambda change, total, values: jnp.sum(jnp.exp(values - total[..., None, :]) * change, axis=-2)
)


@jax.custom_jvp
def _log_add_exp(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b) + jnp.log1p(jnp.exp(-jnp.abs(a - b)))


@_log_add_exp.defjvp
def _log_add_exp_rule(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _log_add_exp(a, b), da + lax.logistic(b - a) * (db - da)
