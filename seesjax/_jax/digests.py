"""Hash what a traced function computes.

A value's hash is that of its operation and its operands. So names, the order of statements and
unused work do not count, and constants do.
"""

import functools
import os
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from seesjax._jax.forms import array_digest, is_array
from seesjax._jax.library import is_own_file, short_hash

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAX_RULES = ("jax._src.lax", "jax._src.prng", "jax._src.random")
_SYMMETRIC = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}
# Labels, and rules that are read by tracing them or that forward mode never uses.
_IGNORED = {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "ctx_mesh"}
# The estimators take at most this many derivatives.
_ORDERS = 3

_of_jax: weakref.WeakKeyDictionary[core.Jaxpr, str] = weakref.WeakKeyDictionary()


class Digest:
    """The hash `text` of a jaxpr, and what was met on the way.

    `nested` says that it holds a function that JAX may have traced earlier and remembered, as it
    does for `jit` and the bodies of loops. It is not `certain` if it calls back into Python.
    """

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.nested, self.certain = False, True
        self.primitives: set[str] = set()
        self._orders = _ORDERS
        self.text = self._jaxpr(closed.jaxpr, closed.consts)

    def _jaxpr(self, jaxpr: core.Jaxpr, consts: Sequence[Any] = ()) -> str:
        names = {var: f"{j}{_type(var)}" for j, var in enumerate(jaxpr.invars)}
        names |= {var: f"c{j}" for j, var in enumerate(jaxpr.constvars)}
        names |= dict(zip(jaxpr.constvars, map(self._parameter, consts), strict=False))

        def read(atom: Any) -> str:
            if isinstance(atom, core.Literal):
                return f"{np.asarray(atom.val).tobytes().hex()}{_type(atom)}"
            return names[atom]

        effects = []
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name in _SYMMETRIC:
                operands.sort()
            name = short_hash(f"{self._operation(equation)}{operands}")
            names.update((var, f"{name}{j}") for j, var in enumerate(equation.outvars))
            if equation.effects:
                effects.append(name)
        return short_hash(f"{list(map(read, jaxpr.outvars))}{effects}")

    def _operation(self, equation: core.JaxprEqn) -> str:
        name, params = equation.primitive.name, equation.params
        self.primitives.add(name)
        settings = [(key, self._parameter(x)) for key, x in params.items() if key not in _IGNORED]
        if name == "custom_jvp_call" and _is_users(params["call_jaxpr"].jaxpr):
            settings.append(("rule", self._derivative(equation)))
        return f"{name}{sorted(settings)}"

    def _parameter(self, value: Any) -> str:
        if isinstance(value, core.ClosedJaxpr):
            return self._inner(value.jaxpr, value.consts)
        if isinstance(value, core.Jaxpr):
            return self._inner(value, ())
        if isinstance(value, tuple | list):
            return str([self._parameter(each) for each in value])
        if isinstance(value, jax.core.Tracer):
            self.certain = False
            return "tracer"
        if is_array(value) or hasattr(type(value), "__array__"):
            return array_digest(value)
        shown = repr(value)
        if " at 0x" not in shown:
            return shown
        # Only JAX's own functions are known by their names.
        self.certain &= str(getattr(value, "__module__", "")).startswith(_JAX_RULES)
        return getattr(value, "__qualname__", type(value).__name__)

    def _inner(self, jaxpr: core.Jaxpr, consts: Sequence[Any]) -> str:
        if not _is_jax(jaxpr):
            self.nested = True
        elif not consts and jaxpr in _of_jax:
            return _of_jax[jaxpr]
        elif not consts and not any(_reaches_out(equation) for equation in jaxpr.eqns):
            return _of_jax.setdefault(jaxpr, self._jaxpr(jaxpr))
        return self._jaxpr(jaxpr, consts)

    def _derivative(self, equation: core.JaxprEqn) -> str:
        """A custom rule is traced only when it is used, and mostly calls its own function."""
        if not self._orders:
            return ""
        bind = functools.partial(
            equation.primitive.bind, **equation.primitive.get_bind_params(equation.params)
        )
        closed_over = equation.params.get("num_consts", 0)

        def slopes(*values: Any) -> Any:
            moved = [j for j, x in enumerate(values) if j >= closed_over and x.dtype.kind == "f"]

            def of(*some: Any) -> Any:
                replaced = dict(zip(moved, some, strict=True))
                return bind(*(replaced.get(j, x) for j, x in enumerate(values)))

            return jax.jvp(of, [values[j] for j in moved], [-values[j] for j in moved])

        self._orders -= 1
        try:
            closed = jax.make_jaxpr(slopes)(*(_shape(atom.aval) for atom in equation.invars))
            return self._jaxpr(closed.jaxpr, closed.consts)
        except Exception:
            return "no rule"
        finally:
            self._orders += 1


def _is_jax(jaxpr: core.Jaxpr) -> bool:
    return (jaxpr.debug_info.func_filename or "").startswith(_JAX)


def _is_users(jaxpr: core.Jaxpr) -> bool:
    return not _is_jax(jaxpr) and not is_own_file(jaxpr.debug_info.func_filename)


def _reaches_out(equation: core.JaxprEqn) -> bool:
    """Whether an equation in one of JAX's functions may hold something of the user's."""
    return "callback" in equation.primitive.name or any(
        not _is_jax(inner) or any(map(_reaches_out, inner.eqns))
        for inner in core.jaxprs_in_params(equation.params)
    )


def _type(atom: Any) -> str:
    return f"{getattr(atom.aval, 'dtype', '')}{getattr(atom.aval, 'shape', '')}"


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
