"""How much a traced program computes, as a guide to the cheapest way of using it."""

import math

from jax.extend import core

# A loop of unknown length is taken to run this often.
_USUAL_STEPS = 20
# Multiplications in a matrix product that take as long as one operation on an element.
_PRODUCTS_AT_ONCE = 8
_VIEWS = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


def work(jaxpr: core.Jaxpr) -> int:
    """About how many operations on elements one run takes."""
    return sum(map(_work, jaxpr.eqns))


def length(jaxpr: core.Jaxpr) -> int:
    """The number of equations, which the time to compile follows."""
    inner = (each for eqn in jaxpr.eqns for each in core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(length, inner))


def uses(jaxpr: core.Jaxpr, primitive: str) -> bool:
    inner = (each for eqn in jaxpr.eqns for each in core.jaxprs_in_params(eqn.params))
    return any(x.primitive.name == primitive for x in jaxpr.eqns) or any(
        uses(x, primitive) for x in inner
    )


def _work(equation: core.JaxprEqn) -> int:
    name = equation.primitive.name
    if inner := list(core.jaxprs_in_params(equation.params)):
        steps = {"scan": equation.params.get("length", 1), "while": _USUAL_STEPS}.get(name, 1)
        return steps * max(map(work, inner))
    size = sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        shape = getattr(equation.invars[0].aval, "shape", ())
        return size * max(math.prod(shape[axis] for axis in summed) // _PRODUCTS_AT_ONCE, 1)
    return 0 if name in _VIEWS else size
