"""Kernels: the few functions that run a user's code, each compiled once for a whole fit.

Called from the host, a kernel takes and returns NumPy arrays. Called while a larger program is
traced, it is an ordinary function, and becomes a part of that program.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from seesjax._jax.barriers import with_barriers
from seesjax._jax.compiling import Code, Compiled, on_host
from seesjax._jax.forms import Guarded, Kernels, Parts, build

# Operations for each equation. The optimiser takes four fifths of the time to compile, and below
# this it saves less than that in the few dozen runs of a fit.
_WORTH_OPTIMISING = 15_000
# A kernel that comes to do this many operations in one attempt is optimised after all. A long
# one costs more to optimise, and so may do this many for each equation.
_MOST_UNOPTIMISED, _MOST_FOR_EACH = 6e7, 1e5

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclasses.dataclass
class Usage:
    """The kernels that were run, and how often."""

    calls: dict[Code, int] = dataclasses.field(default_factory=dict)


_usage: contextvars.ContextVar[Usage | None] = contextvars.ContextVar("usage", default=None)


@contextlib.contextmanager
def counting_calls() -> Iterator[Usage]:
    """Count the kernels that this block runs."""
    token = _usage.set(usage := Usage())
    try:
        yield usage
    finally:
        _usage.reset(token)


def kernel(function: _Function, optimised: bool = False) -> _Function:
    """Make a function, or a method of `Kernels`, a kernel.

    Arrays and floats among its arguments are data. A new value of any other compiles anew. One
    that computes little goes without the compiler's optimiser, unless it must be `optimised`.
    """

    def tune(code: Code) -> None:
        jaxpr, (length, work) = code.closed.jaxpr, code.size
        code.closed = ClosedJaxpr(jaxpr.replace(eqns=with_barriers(jaxpr.eqns)), code.closed.consts)
        code.optimised = optimised or work > _WORTH_OPTIMISING * length

    compiled = Compiled(function, tune)

    @functools.wraps(function)
    def call(first: Any, *args: Any, **kwargs: Any) -> Any:
        if not on_host():
            return function(first, *args, **kwargs)
        args, kwargs = jax.tree.map(_as_data, (args, kwargs), is_leaf=_is_whole)
        if not isinstance(first, Kernels):
            return _run(*compiled.bind(first, *args, **kwargs))
        # The object's arrays go to the device once, and each of its programs is looked up once.
        parts, known = Parts(), first.bound
        key = function, parts.describe((args, kwargs))
        if key not in known:
            *found, arrays = compiled.bind(first, *args, **kwargs)
            if None not in known:
                known[None] = jax.device_put(arrays[: len(arrays) - len(parts.arrays)])
            known[key] = found
        code, result, objects = known[key]
        return _run(code, result, objects, [*known[None], *parts.arrays])

    return cast(_Function, call)


def optimised_kernel(function: _Function) -> _Function:
    """A kernel that a large fit runs many times."""
    return kernel(function, optimised=True)


@kernel
def construct(kind: Callable[..., Any], *args: Any) -> Any:
    """`kind(*args)`, for a class whose `__init__` runs JAX code."""
    return kind(*args)


def _run(code: Code, result: Any, objects: list[Any], arrays: list[Any]) -> Any:
    if (usage := _usage.get()) is not None:
        usage.calls[code] = calls = usage.calls.get(code, 0) + 1
        length, work = code.size
        if not code.optimised and calls * work > max(_MOST_UNOPTIMISED, _MOST_FOR_EACH * length):
            code.optimise()
    return build(result, map(_on_host, code.run(arrays)), objects)


def _on_host(array: Any) -> Any:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key else np.asarray(array)


def _as_data(leaf: Any) -> Any:
    return np.float64(leaf) if type(leaf) is float else leaf


def _is_whole(value: Any) -> bool:
    return isinstance(value, Guarded)
