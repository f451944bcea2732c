"""Trace a loop's body once, and lift out the work that does not change between iterations.

XLA leaves invariant work inside a loop. Lifting it here means that a basis which does not
depend on θ, or the curvature of a Gaussian likelihood, is computed once for any model.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from seesjax._jax.barriers import with_barriers
from seesjax._jax.platforms import plain

# These cost nothing once fused, and would otherwise be stored as full arrays.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "neg", "reshape", "squeeze"}


def stage(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[Any], Any], Any]:
    """The function with its invariant part already evaluated, and zeros shaped like its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, lifts = closed.jaxpr, "lifting" not in plain()
    varying = _descendants(jaxpr, jaxpr.invars)
    computed = _descendants(jaxpr, jaxpr.constvars)

    def stays_inside(equation: core.JaxprEqn) -> bool:
        if equation.effects or equation.primitive.name in _FREE or not lifts:
            return True
        return equation.outvars[0] in varying or equation.outvars[0] not in computed

    inside, reads = _ancestors(jaxpr, jaxpr.outvars, stays_inside)
    lifted = [var for var in reads if var not in varying]
    outside, _ = _ancestors(jaxpr, lifted, lambda equation: bool(equation.outvars))
    values = _evaluate(jaxpr, outside, jaxpr.constvars, lifted, closed.consts)

    def staged(argument: Any) -> Any:
        arguments = [*values, *jax.tree.leaves(argument)]
        results = _evaluate(jaxpr, inside, [*lifted, *jaxpr.invars], jaxpr.outvars, arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return staged, jax.tree.map(lambda x: lax.full(x.shape, 0, x.dtype), shapes)


def depends_on(function: Callable[[Any], Any], example: Any) -> bool:
    """Whether the function's result is computed from its argument at all."""
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    return not _descendants(jaxpr, jaxpr.invars).isdisjoint(_variables(jaxpr.outvars))


def _variables(atoms: Iterable[Any]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _descendants(jaxpr: core.Jaxpr, sources: Iterable[core.Var]) -> set[core.Var]:
    reached = set(sources)
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(_variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def _ancestors(
    jaxpr: core.Jaxpr, targets: Iterable[Any], follow: Callable[[core.JaxprEqn], bool]
) -> tuple[list[core.JaxprEqn], list[core.Var]]:
    """The equations that lead to `targets` and pass `follow`, and what they read from others."""
    # A dict keeps the order fixed, which the persistent compilation cache relies on.
    needed = dict.fromkeys(_variables(targets))
    equations = []
    for equation in reversed(jaxpr.eqns):
        # A user's `jax.debug.print` has no results, and must still run.
        printed = equation.effects and not equation.outvars
        wanted = printed or any(var in needed for var in equation.outvars)
        if wanted and follow(equation):
            equations.append(equation)
            for var in equation.outvars:
                needed.pop(var, None)
            needed.update(dict.fromkeys(_variables(equation.invars)))
    return equations[::-1], list(needed)


def _evaluate(
    whole: core.Jaxpr,
    equations: list[core.JaxprEqn],
    inputs: Sequence[core.Var],
    outputs: Sequence[Any],
    arguments: Sequence[Any],
) -> list[Any]:
    info = whole.debug_info.with_unknown_names()
    part = core.Jaxpr([], inputs, outputs, with_barriers(equations), whole.effects, info)
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))(*arguments)
