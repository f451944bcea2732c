"""Stop XLA from fusing work into places where it would be repeated.

XLA fuses a long chain of cheap operations into whatever reads it. If the reader broadcasts, as
forward-mode derivatives do, the chain is recomputed for every copy. If the reader is a matrix
product, the reshape in between puts integer division into the loop, which then does not vectorise.
"""

import math
from typing import Any

import jax
from jax import lax
from jax.extend import core

from seesjax._jax.platforms import plain, tuned_for_cpu

_LARGE = 1000
_CHAIN = 3
_MERE_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type"}
_STORED = {"dot_general", "optimization_barrier", "while", "scan", "reduce_sum", "scatter-add"}


def stored(array: jax.Array) -> jax.Array:
    """The array, computed once. XLA cannot compile a barrier in a loop over tiny arrays."""
    return lax.optimization_barrier(array) if array.size >= _LARGE and _in_use() else array


def with_barriers(equations: list[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """The same computation, with each such chain stored before it is read."""
    if not _in_use():
        return equations
    producer = {var: equation for equation in equations for var in equation.outvars}
    length: dict[Any, int] = {}
    kept: set[Any] = set()
    for equation in equations:
        name = equation.primitive.name
        operands = [var for var in equation.invars if isinstance(var, core.Var)]
        if name == "dot_general" or name not in _STORED:
            widest = max((_size(var) for var in equation.outvars), default=0)
            for var in operands:
                if _size(var) < _LARGE or var not in length:
                    continue
                least = (
                    1 if name == "dot_general" else _CHAIN if widest > 2 * _size(var) else math.inf
                )
                if length[var] >= least:
                    source: Any = var
                    while producer[source].primitive.name in _MERE_VIEWS:
                        source = producer[source].invars[0]
                    kept.add(source)
                    length[source] = length[var] = 0
        inherited = sum(length.get(var, 0) for var in operands)
        own = 0 if name in _MERE_VIEWS else 1
        length.update(dict.fromkeys(equation.outvars, 0 if name in _STORED else inherited + own))

    rewritten = []
    for equation in equations:
        barriers = {var: _barrier(var) for var in equation.outvars if var in kept}
        outvars: Any = [
            barriers[var].invars[0] if var in barriers else var for var in equation.outvars
        ]
        rewritten += [
            equation.replace(outvars=outvars) if barriers else equation,
            *barriers.values(),
        ]
    return rewritten


def _barrier(result: Any) -> core.JaxprEqn:
    """An equation that passes a fresh variable on to `result`."""
    example = jax.ShapeDtypeStruct(result.aval.shape, result.aval.dtype)
    (equation,) = jax.make_jaxpr(lambda x: lax.optimization_barrier(x))(example).eqns
    return equation.replace(outvars=[result])


def _size(var: core.Var) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _in_use() -> bool:
    return tuned_for_cpu() and "barriers" not in plain()
