"""The normal distribution and points that integrate over it, in forms that a CPU vectorises."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from seesjax.extend import stored

LOG_ROOT = math.log(2 * math.pi) / 2
_KNEE = 4.0


def density(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2 - LOG_ROOT)


@jax.custom_jvp
def cdf(z: Array) -> Array:
    """Φ, to nine digits in either tail. JAX's own takes several times as long."""
    tail = density(z) * _mills_ratio(jnp.abs(z))
    return stored(jnp.where(z < 0, tail, 1 - tail))


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    ratio = _mills_ratio(jnp.abs(z))
    factor = jnp.where(z < 0, ratio / math.exp(LOG_ROOT), 1 - density(z) * ratio)
    return stored(jnp.log(stored(factor)) - jnp.minimum(z, 0) ** 2 / 2)


@jax.custom_jvp
def quantile(log_chance: Array) -> Array:
    """The inverse of `log_cdf`, to seven digits."""
    chance = jnp.exp(log_chance)
    lower = chance < 0.5
    log_tail = jnp.where(lower, log_chance, jnp.log(jnp.maximum(1 - chance, 1e-16)))
    root = jnp.sqrt(-2 * stored(log_tail))
    depth = root * _horner(_quantile_series(), jnp.sqrt(root) / root)
    return stored(jnp.where(lower, -depth, depth))


cdf.defjvps(lambda dz, _, z: dz * stored(density(z)))
log_cdf.defjvps(lambda dz, value, z: dz * stored(_hazard(z, value)))
quantile.defjvps(lambda change, z, log_chance: change * stored(1 / _hazard(z, log_chance)))


@functools.cache
def lattice(count: int, dimensions: int) -> np.ndarray:
    """Evenly spread points, shape (dimensions, count). Each row orders the numbers below `count`.

    It is a rank-1 lattice, whose multipliers are chosen in turn (Sloan and Reztsov, 2002).
    """
    steps = np.arange(count)
    candidates = np.array([k for k in range(1, count // 2 + 1) if math.gcd(k, count) == 1])
    options = candidates[:, None] * steps % count
    share = options / count
    errors, so_far, rows = share**2 - share + 1 / 6, np.ones(count), []
    for dimension in range(dimensions):
        best = np.argmin(np.round(errors @ so_far, 9))
        so_far = so_far * (1 + 6 * 0.7**dimension * errors[best])
        rows.append(options[best])
    return np.array(rows, dtype=int).reshape(dimensions, count)


@functools.cache
def draws(count: int, dimensions: int, sets: int) -> np.ndarray:
    """Shifted copies of a lattice, as normal draws whose means and covariances are exact."""
    means = -np.diff(np.exp(-(special.ndtri(np.linspace(0, 1, count + 1)) ** 2) / 2))
    shifts = np.outer(np.arange(1, sets + 1), np.sqrt(np.arange(dimensions) + 2.1)) % 1 * count
    rough = means[(lattice(count, dimensions) + shifts.astype(int)[..., None]) % count]
    return np.linalg.solve(np.linalg.cholesky(rough @ rough.mT / count), rough)


def _hazard(z: Array, log_chance: Array) -> Array:
    """φ/Φ. Far below 0 the two logarithms cancel, and it is −z."""
    return jnp.where(z < -1e3, -z, jnp.exp(jnp.minimum(-(z**2) / 2 - LOG_ROOT - log_chance, 9)))


def _mills_ratio(z: Array) -> Array:
    t = _KNEE / (_KNEE + z)
    return t * _horner(_mills_series(), t)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    return functools.reduce(
        lambda total, each: total * x + each, coefficients[-2::-1], 0 * x + coefficients[-1]
    )


@functools.cache
def _mills_series() -> tuple[float, ...]:
    def scaled(t: np.ndarray) -> np.ndarray:
        return special.erfcx((_KNEE / t - _KNEE) / math.sqrt(2)) * math.sqrt(math.pi / 2) / t

    return _series(scaled, 13, 1.0)


@functools.cache
def _quantile_series() -> tuple[float, ...]:
    return _series(lambda t: -special.ndtri_exp(-(t**-4) / 2) * t**2, 14, math.log(4) ** -0.25)


def _series(
    function: Callable[[np.ndarray], np.ndarray], degree: int, top: float
) -> tuple[float, ...]:
    """The polynomial that agrees with a function at Chebyshev's points between 0 and `top`."""
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, domain=[0, top])
    return tuple(map(float, fitted.convert(kind=np.polynomial.Polynomial).coef))
