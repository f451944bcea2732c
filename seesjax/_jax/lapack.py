"""Keep a model's own factorisations from hanging.

A batched LAPACK call waits on XLA's thread pool from inside it, so several at once can wait for
each other for ever. `linalg` issues none. Those of a user's `jnp.linalg`, and of its derivatives,
are turned into loops here, in the finished program. A GPU keeps its batching.
"""

import functools
import math
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from seesjax._jax.library import is_own_file
from seesjax._jax.rewriting import apply, instead, with_equations, with_inner

FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def unbatched(jaxpr: core.Jaxpr, mapped_later: bool) -> core.Jaxpr:
    """The same program with one matrix at a time. A caller's `vmap` can batch a single one too."""

    @functools.cache
    def rewrite(jaxpr: core.Jaxpr) -> core.Jaxpr:
        return with_equations(jaxpr, list(map(guard, jaxpr.eqns)))

    def guard(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name in FACTORISATIONS:
            if mapped_later or math.prod(_batch(equation)) > 1:
                return instead(equation, functools.partial(_in_turn, equation))
        elif equation.params and not is_guarded(equation):
            return with_inner(equation, rewrite)
        return equation

    return rewrite(jaxpr)


def is_guarded(equation: core.JaxprEqn) -> bool:
    """Whether the equation is one of the safeguards, here or in `linalg`."""
    inner = equation.params.get("call") if equation.primitive.name == "custom_vmap_call" else None
    if inner is not None:
        return is_own_file(inner.jaxpr.debug_info.func_filename)
    if not equation.params.get("branches_platforms"):
        return False
    return is_own_file(equation.params["branches"][0].jaxpr.debug_info.func_filename)


def _batch(equation: core.JaxprEqn) -> tuple[int, ...]:
    shape = getattr(equation.invars[0].aval, "shape", ())
    return shape[:-1] if equation.primitive.name == "tridiagonal_solve" else shape[:-2]


def _in_turn(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    def plain(*operands: Any) -> list[Any]:
        return apply(equation, *operands)

    one = custom_vmap(plain)

    @one.def_vmap
    def rule(size: int, batched: list[bool], *operands: Any) -> tuple[Any, Any]:
        lanes = [
            x if is_batched else lax.broadcast(x, (size,))
            for x, is_batched in zip(operands, batched, strict=True)
        ]
        results = lax.platform_dependent(
            *lanes, cpu=lambda *xs: lax.map(lambda lane: one(*lane), xs), default=jax.vmap(plain)
        )
        return results, [True] * len(results)

    batch = _batch(equation)
    flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    return [x.reshape(batch + x.shape[1:]) for x in jax.vmap(one)(*flat)]
