"""Safeguarded Newton solves of systems of equations.

Unknowns have shape (blocks, size), and each block's equations read that block alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.staging import stage
from seesjax.numerics import linalg
from seesjax.numerics.jacobians import value_and_jacobian
from seesjax.numerics.krylov import Krylov, Search
from seesjax.numerics.newton import Probe, newton

Function = Callable[[Array], Array]

# On the squared relative step.
_TOLERANCE = 1e-18
_MAX_STEPS = 100
# Each Newton step mends the error of the last, so an iterative solve for it may be rough.
_ROUGH = 1e-3
_MAX_ITERATIVE_STEPS = 40
_SHORTEST_STEP = 1e-12
_ATTEMPTS = 3
_RELAXATIONS = 200


class Roots(NamedTuple):
    """The last point, Newton's step from it, the Jacobian's factor and the squared residual."""

    point: Array
    step: Array
    factor: linalg.Solver
    merit: Array
    found: Array


def linearise(
    function: Function, x: Array, search: Search | None = None
) -> tuple[Array, linalg.Solver]:
    """The function's value, and the factor of its Jacobian. With `search`, no matrix is formed."""
    if search is not None:
        value, product = jax.linearize(function, x)
        return value, Krylov(product, x.shape, search)
    still = jnp.zeros(x.shape[1])
    value, jacobian = value_and_jacobian(lambda shift: function(x + shift[None]), still)
    return value, linalg.lu(jacobian)


def find_root(
    function: Function, start: Array, search: Search | None = None, tolerance: float = _TOLERANCE
) -> Roots:
    """The root nearest `start`, stable or not, of a single block."""

    def probe(x: Array) -> Probe:
        roots = _examine(function, x, search and search._replace(tolerance=_ROUGH))
        merit, factor = roots.merit[0], None if search else roots.factor
        return Probe(x, roots.step, merit, 2 * merit, _distance(x, roots.step)[0], factor)

    outcome = newton(probe, start, tolerance, _MAX_ITERATIVE_STEPS if search else _MAX_STEPS)
    last = outcome.probe
    point, step, factor = last.point, last.step, last.details
    if search:
        # A product cannot leave the loop, so it is formed anew, and may as well be a step further.
        point, step = outcome.point, jnp.zeros_like(step)
        factor = linearise(function, point, search)[1]
    return Roots(point, step, factor, last.merit[None], outcome.converged[None])


def find_many_roots(function: Function, start: Array, relax: bool) -> Roots:
    """The root nearest `start` in each of many small blocks, each with its own step length.

    With `relax`, the function is x − Ψ(x), and a block that is stuck where its Jacobian is
    singular is freed by damped iterations of Ψ. The state is kept to a few arrays, because
    carrying it through the loop is most of the cost.
    """
    examine, blank = stage(lambda x: _examine(function, x), start)

    def unfinished(state: tuple[Roots, Array, Array]) -> Array:
        roots, length, count = state
        return jnp.any(~roots.found & (length > _SHORTEST_STEP)) & (count < _MAX_STEPS)

    def iterate(state: tuple[Roots, Array, Array]) -> tuple[Roots, Array, Array]:
        # A rejected block is walked back along the step it took, so no best point is stored.
        last, length, count = state
        ahead = jnp.where(length[:, None] == 1, last.step, -last.step)
        roots = examine(jnp.where(last.found[:, None], last.point, last.point + ahead))
        fell = (count == 0) | roots.found | (roots.merit < last.merit)
        roots = roots._replace(
            step=jnp.where(fell[:, None], roots.step, last.step / 2),
            merit=jnp.where(fell, roots.merit, last.merit),
        )
        usable = jnp.isfinite(roots.merit + _total(roots.step))
        return roots, jnp.where(usable, jnp.where(fell, 1.0, length / 2), 0.0), count + 1

    def attempt(state: tuple[Roots, Array]) -> tuple[Roots, Array]:
        last, number = state
        x = start
        if relax:
            x = lax.fori_loop(0, number * _RELAXATIONS, lambda _, x: x - function(x) / 2, x)
        x = jnp.where(last.found[:, None], last.point, jnp.where(jnp.isfinite(x), x, start))
        first = blank._replace(point=x), jnp.ones(len(x)), jnp.int64(0)
        return lax.while_loop(unfinished, iterate, first)[0], number + 1

    def again(state: tuple[Roots, Array]) -> Array:
        return ~jnp.all(state[0].found) & (state[1] < (_ATTEMPTS if relax else 1))

    return lax.while_loop(again, attempt, (blank, jnp.int64(0)))[0]


def _examine(function: Function, x: Array, search: Search | None = None) -> Roots:
    value, factor = linearise(function, x, search)
    step = -factor.solve(value[..., None])[..., 0]
    return Roots(x, step, factor, _total(value**2), _distance(x, step) < _TOLERANCE)


def _distance(x: Array, step: Array) -> Array:
    return _total((step / (1 + jnp.abs(x))) ** 2)


def _total(x: Array) -> Array:
    return linalg.product(x, jnp.ones((x.shape[1], 1)))[:, 0]
