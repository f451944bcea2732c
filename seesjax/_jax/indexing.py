"""Find the rows whose data index an array out of range in a user's code.

JAX clamps such an index, or wraps it round, and says nothing. Here the code is traced, and run once
more with whatever it reads out of range disturbed. A row is at fault if that changes its result, so
a read that `jnp.where` discards is allowed. So is an index that does not come from the data alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from seesjax._jax.call_log import method_of
from seesjax._jax.rewriting import apply, instead, with_equations, with_inner

Row = dict[str, Array]
Sources = frozenset[str | None]
"""The columns from which a value is computed, and None for θ."""

_NONE: Sources = frozenset()
_NORMALISING = {"_take", "take_along_axis"}


class Probe:
    """A function of a row and θ. `methods` index by the data, and they use these `columns`."""

    def __init__(self, function: Callable[[Row, Array], Any], row: Row, theta: Array) -> None:
        self._plain = jax.make_jaxpr(function)(row, theta)
        self.methods: set[str] = set()
        self.columns: set[str] = set()
        paths = jax.tree.leaves_with_path(row)
        sources: list[Sources] = [frozenset({path[0].key}) for path, _ in paths]
        disturbed, _ = self._rewrite(self._plain.jaxpr, [*sources, frozenset({None})], None, False)
        self._disturbed = core.ClosedJaxpr(disturbed, self._plain.consts)

    def at_fault(self, row: Row, theta: Array) -> Array:
        plain, disturbed = (
            core.jaxpr_as_fun(each)(*jax.tree.leaves(row), theta)
            for each in (self._plain, self._disturbed)
        )
        same = functools.partial(jnp.allclose, rtol=1e-11, atol=1e-11, equal_nan=True)
        return ~jnp.all(jnp.array(list(map(same, plain, disturbed))))

    def _rewrite(
        self, jaxpr: core.Jaxpr, inputs: list[Sources], method: str | None, normalising: bool
    ) -> tuple[core.Jaxpr, list[Sources]]:
        sources = dict(zip(jaxpr.invars, inputs, strict=True))

        def of(atoms: Any) -> list[Sources]:
            return [_NONE if isinstance(x, core.Literal) else sources.get(x, _NONE) for x in atoms]

        wraps, equations = _wrapping_tests(jaxpr, normalising), []
        for equation in jaxpr.eqns:
            within, read = method or method_of(equation), of(equation.invars)
            name, results = equation.primitive.name, None
            indices = _NONE.union(*read[_index_operands(equation)])
            if within and indices and None not in indices:
                self.methods.add(within)
                self.columns |= set(map(str, indices))
                equation = instead(equation, functools.partial(_disturbed, equation))
            elif within and name == "lt" and equation.outvars[0] in wraps:
                if read[0] and None not in read[0]:
                    equation = instead(equation, lambda x, _: [jnp.zeros(x.shape, bool)])
            elif any(read):
                equation, results = self._descend(equation, read, within)
            results = results or [_NONE.union(*read)] * len(equation.outvars)
            sources.update(zip(equation.outvars, results, strict=True))
            equations.append(equation)
        return with_equations(jaxpr, equations), of(jaxpr.outvars)

    def _descend(
        self, equation: core.JaxprEqn, read: list[Sources], method: str | None
    ) -> tuple[core.JaxprEqn, list[Sources] | None]:
        name, params, results = equation.primitive.name, equation.params, []

        def change(inner: core.Jaxpr) -> core.Jaxpr:
            if name == "while":
                split, consts = params["cond_nconsts"], params["body_nconsts"]
                is_body = inner is params["body_jaxpr"].jaxpr
                inputs = read[split:] if is_body else read[:split] + read[split + consts :]
            else:
                inputs = read[1:] if name == "cond" else read
            if len(inputs) != len(inner.invars):
                inputs = [_NONE.union(*read)] * len(inner.invars)
            inner, found = self._rewrite(inner, inputs, method, params.get("name") in _NORMALISING)
            results.append(found)
            return inner

        changed = with_inner(equation, change)
        return changed, results[0] if name in ("jit", "custom_jvp_call") else None


def _index_operands(equation: core.JaxprEqn) -> slice:
    """None of them, if the code says what is to happen out of range."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return slice(1, None)
    if name != "gather" and not name.startswith("scatter"):
        return slice(0)
    fill = params.get("fill_value")
    chosen = params["mode"] == lax.GatherScatterMode.CLIP or (fill is not None and _is_chosen(fill))
    return slice(0) if chosen else slice(1, 2)


def _is_chosen(fill: Any) -> bool:
    """By default JAX fills with NaN, or with an extreme integer."""
    return not np.isnan(fill) and not (isinstance(fill, int) and abs(fill) >= 2**31 - 1)


def _wrapping_tests(jaxpr: core.Jaxpr, normalising: bool) -> set[core.Var]:
    """Each `i < 0` by which JAX chooses between an index i and i + n."""
    maker = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
    tests = {var for var, equation in maker.items() if equation.primitive.name == "lt"}
    if normalising:
        return tests
    found = set()
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n" and len(equation.invars) == 3:
            test, index, shifted = equation.invars
            if isinstance(test, core.Var) and isinstance(shifted, core.Var) and test in tests:
                added = shifted in maker and maker[shifted].primitive.name == "add"
                if added and maker[test].invars[0] is index is maker[shifted].invars[0]:
                    found.add(test)
    return found


def _disturbed(equation: core.JaxprEqn, array: Array, *rest: Array) -> list[Array]:
    (value,), name, params = apply(equation, array, *rest), equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts = jnp.array(rest)
        outside = jnp.any((starts < 0) | (starts > np.subtract(array.shape, value.shape)))
    elif name == "gather":
        filling = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        outside = equation.primitive.bind(jnp.zeros(array.shape, bool), *rest, **filling)
    else:
        sizes = np.take(array.shape, params["dimension_numbers"].scatter_dims_to_operand_dims)
        outside = jnp.any((rest[0] < 0) | (rest[0] >= sizes))
    other = ~value if value.dtype == bool else jnp.where(jnp.isfinite(value), value + 1, 1)
    return [jnp.where(outside, other, value)]
