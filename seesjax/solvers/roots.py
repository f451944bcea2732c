"""Safeguarded Newton solves of a system of equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.solvers import linalg
from seesjax.solvers.newton import Outcome, Probe, newton

_TOLERANCE = 1e-18
_MAX_STEPS = 100


def linearise(function: Callable[[Array], Array], x: Array) -> tuple[Array, linalg.Factor]:
    """A vector function's value, and the factor of its Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, linalg.lu(jacobian)


def find_root(function: Callable[[Array], Array], start: Array) -> Outcome:
    """The root nearest `start`, stable or not. The probe's details factorise the Jacobian."""

    def probe(x: Array) -> Probe:
        value, factor = linearise(function, x)
        step = -factor.solve(value[:, None])[:, 0]
        merit = jnp.sum(value**2)
        distance = jnp.max((step / (1 + jnp.abs(x))) ** 2)
        return Probe(x, step, merit, 2 * merit, distance, factor)

    return newton(probe, start, _TOLERANCE, _MAX_STEPS)
