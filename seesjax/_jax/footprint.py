"""How many replications to run side by side, judged from the traced program of one."""

import dataclasses
from typing import Any

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from seesjax._jax.lapack import FACTORISATIONS, is_guarded

_CPU_CACHE_BYTES = 2**20
_NARROWEST_ON_CPU, _WIDEST_ON_CPU = 8, 32
_WIDEST_ON_ACCELERATOR = 4096
# Leaves room for the copies and workspaces that the compiler adds.
_USABLE_MEMORY = 0.25


@dataclasses.dataclass(frozen=True)
class Footprint:
    """What one replication asks of a device."""

    peak_bytes: int
    factorises: bool

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Footprint":
        return cls(_peak_bytes(jaxpr), _factorises(jaxpr))

    def width(self, memory: int | None) -> int:
        """The lanes of a batch: a power of two. `memory` is an accelerator's, or None on CPU."""
        if memory is not None:
            lanes = min(int(_USABLE_MEMORY * memory) // self.peak_bytes, _WIDEST_ON_ACCELERATOR)
        elif self.factorises:
            # LAPACK takes one matrix at a time, so lanes would only wait for each other.
            lanes = 1
        else:
            # On CPU lanes only share the overhead of small operations, and all wait for the
            # slowest. That pays while the batch stays in the cache.
            lanes = min(_CPU_CACHE_BYTES // self.peak_bytes, _WIDEST_ON_CPU)
            # A narrow batch gains less than it costs to compile.
            lanes = lanes if lanes >= _NARROWEST_ON_CPU else 1
        return 1 << max(lanes.bit_length() - 1, 0)


def _factorises(jaxpr: Jaxpr) -> bool:
    """Whether a model's own code factorises a matrix, other than by `solvers.linalg`."""
    return any(
        equation.primitive.name in FACTORISATIONS
        or (not is_guarded(equation) and any(map(_factorises, jaxprs_in_params(equation.params))))
        for equation in jaxpr.eqns
    )


def _peak_bytes(jaxpr: Jaxpr) -> int:
    """The most memory that intermediate arrays hold at once, before any fusion."""
    last_use = {
        variable: step
        for step, reads in enumerate([*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars])
        for variable in reads
        if isinstance(variable, Var)
    }
    freed = [0] * (len(jaxpr.eqns) + 1)
    live, peak = 0, 1
    for step, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            size = _bytes(variable.aval)
            live += size
            freed[last_use.get(variable, step)] += size
        inner = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, live + inner)
        live -= freed[step]
    return peak


def _bytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
