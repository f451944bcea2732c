"""Private payoff shocks in a choice between two actions, by the difference's distribution."""

import math

import jax
import jax.numpy as jnp
from jax import Array

SHOCKS = ("logit", "probit")
_LOG_ROOT = 0.5 * math.log(2 * math.pi)
# A little beyond this, Φ is too small for a float, and Mills' series is exact to rounding.
_UNDERFLOW = -36.0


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
    """JAX's `log_ndtr` compiles four long polynomials, where one will do."""
    tail = probability(-jnp.abs(x), "probit")
    r = 1 / x**2
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))
    far = x < _UNDERFLOW
    below = jnp.log(jnp.where(far, series / -x, tail)) - jnp.where(far, x**2 / 2 + _LOG_ROOT, 0.0)
    # Stored, or XLA would copy the polynomial into every derivative's kernel.
    return jax.lax.optimization_barrier(jnp.where(x > 0, jnp.log1p(-tail), below))


@jax.custom_jvp
def _hazard(x: Array) -> Array:
    return jnp.exp(-0.5 * x**2 - _LOG_ROOT - _log_normal(x))


_log_normal.defjvps(lambda tangent, _, x: tangent * _hazard(x))
_hazard.defjvps(lambda tangent, value, x: -tangent * value * (x + value))
