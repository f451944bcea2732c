"""Derivatives of a solution x(θ) of `condition(x, θ) = 0`. Only this module imports jaxopt."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from seesjax.numerics import linalg
from seesjax.numerics.krylov import Search, solve_linear

Condition = Callable[[Array, Array], Array]


def implicit_root(
    condition: Condition,
    x: Array,
    theta: Array,
    factor: linalg.Solver | None,
    search: Search | None = None,
) -> Array:
    """The known root `x` as a function of θ, differentiable to any order in every mode.

    `factor` solves with the condition's Jacobian in x, unless there is an iterative `search`.
    jaxopt's own `custom_root` has no forward mode, and its default solver is iterative and
    cannot report a failure; hence this rule and these solves.
    """

    @jax.custom_jvp
    def root(theta: Array, x: Array, factor: Any) -> Array:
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
