"""Private payoff shocks in a choice between two actions, by the difference's distribution."""

import math

import jax
import jax.numpy as jnp
from jax import Array

SHOCKS = ("logit", "probit")


def probability(index: Array, shocks: str) -> Array:
    """The probability of acting, given the payoff advantage of doing so."""
    if shocks == "logit":
        return jax.lax.logistic(index)
    return 0.5 * jax.lax.erfc(-index / math.sqrt(2))


def log_probability(index: Array, shocks: str) -> Array:
    """Its logarithm, accurate far into the tail."""
    return _log_logistic(index) if shocks == "logit" else _log_normal(index)


def choice_loglik(index: Array, acted: Array, shocks: str) -> Array:
    """The log-probability of each choice. It is linear in `acted`, so shares may stand in."""
    if shocks == "logit":
        return _log_logistic(index) - (1 - acted) * index
    return acted * _log_normal(index) + (1 - acted) * _log_normal(-index)


# These rules keep third derivatives short, where autodiff would pass through every branch.
@jax.custom_jvp
def _log_logistic(x: Array) -> Array:
    return jnp.minimum(x, 0) - jnp.log1p(jnp.exp(-jnp.abs(x)))


_log_logistic.defjvps(lambda tangent, _, x: tangent * jax.lax.logistic(-x))


@jax.custom_jvp
def _log_normal(x: Array) -> Array:
    return jax.scipy.special.log_ndtr(x)


@jax.custom_jvp
def _hazard(x: Array) -> Array:
    return jnp.exp(-0.5 * x**2 - 0.5 * math.log(2 * math.pi) - _log_normal(x))


_log_normal.defjvps(lambda tangent, _, x: tangent * _hazard(x))
_hazard.defjvps(lambda tangent, value, x: -tangent * value * (x + value))
