"""Derivatives of a solution x(θ) of `condition(x, θ) = 0`. Only this module imports jaxopt."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.numerics import linalg
from seesjax.numerics.krylov import Krylov, solve_linear

Condition = Callable[[Array, Array], Array]
Factor = linalg.Solver


def sensitivity(condition: Condition, x: Array, theta: Array, factor: Factor) -> Array:
    """dx/dθ, with θ on the last axis. `factor` factorises the condition's Jacobian in x."""
    if isinstance(factor, Krylov):
        return -factor.solve(partials(condition, x, theta))

    def solve(_: Any, rhs: Array) -> Array:
        return factor.solve(rhs[..., None])[..., 0]

    def along(direction: Array) -> Array:
        return _root_jvp()(condition, x, (theta,), (direction,), solve)

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(theta)))


def partials(condition: Condition, x: Array, theta: Array) -> Array:
    """The condition's derivatives in θ, on a last axis. One at a time, they take little memory."""
    push = jax.linearize(lambda theta: condition(x, theta), theta)[1]
    return jnp.moveaxis(lax.map(push, jnp.eye(len(theta))), 0, -1)


def implicit_root(condition: Condition, x: Array, theta: Array, factor: Factor) -> Array:
    """The known root `x` as a function of θ, differentiable to any order in every mode.

    jaxopt's own `custom_root` has no forward mode, and its default solver is iterative and
    cannot report a failure; hence this rule and these solves.
    """
    search = factor.search if isinstance(factor, Krylov) else None

    @jax.custom_jvp
    def root(theta: Array, x: Array, factor: Factor | None) -> Array:
        return x

    @root.defjvp
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        theta, _, factor = primals

        def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
            if search:
                return solve_linear(apply, rhs, search)
            on_columns = lambda v: apply(v[..., 0])[..., None]  # noqa: E731
            return linalg.solve_with(factor, on_columns, rhs[..., None])[..., 0]

        x = root(*primals)
        return x, _root_jvp()(condition, x, (theta,), (tangents[0],), solve)

    return root(theta, *lax.stop_gradient((x, None if search else factor)))


@functools.cache
def _root_jvp() -> Callable[..., Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from jaxopt.implicit_diff import root_jvp
    return root_jvp
