"""Replace equations of a traced program, at any depth."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core


def with_inner(
    equation: core.JaxprEqn, change: Callable[[core.Jaxpr], core.Jaxpr]
) -> core.JaxprEqn:
    """The equation with each jaxpr that it holds changed, or itself if none does change."""

    def changed(value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            inner = change(value.jaxpr)
            return value if inner is value.jaxpr else core.ClosedJaxpr(inner, value.consts)
        if isinstance(value, core.Jaxpr):
            return change(value)
        if isinstance(value, tuple) and any(isinstance(x, core.ClosedJaxpr) for x in value):
            items = [changed(each) for each in value]
            if any(new is not old for new, old in zip(items, value, strict=True)):
                return getattr(type(value), "_make", tuple)(items)
        return value

    params = {key: changed(value) for key, value in equation.params.items()}
    same = all(params[key] is value for key, value in equation.params.items())
    return equation if same else equation.replace(params=params)


def with_equations(jaxpr: core.Jaxpr, equations: list[core.JaxprEqn]) -> core.Jaxpr:
    """The jaxpr with these equations, or itself if they are its own."""
    same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=equations)


def instead(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    """An equation that gets the same variables by calling `function`, which returns a list."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    (call,) = jax.make_jaxpr(jax.jit(function))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def apply(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """The results of the equation's operation on other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def as_function(program: core.ClosedJaxpr) -> Callable[..., list[Any]]:
    """A traced program, to be called within another."""
    return core.jaxpr_as_fun(program)
