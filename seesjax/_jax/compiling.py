"""Compile a function of a model, and reuse the program for as long as the model is the same."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from seesjax._jax import disk_cache
from seesjax._jax.call_log import Entry, Log, replay
from seesjax._jax.calls import Call, TraceScope, context, listener, listening, trace_scope
from seesjax._jax.collector import paused_collector
from seesjax._jax.digests import Digest
from seesjax._jax.forms import Form, Parts, build, built_in_state, position, shapes, text
from seesjax._jax.lapack import unbatched
from seesjax._jax.library import is_own_code, short_hash
from seesjax._jax.memory_maps import within_map_limit
from seesjax._jax.watching import stoppable, watch
from seesjax.errors import ModelError

_MOST_FORMS, _MOST_VERSIONS, _MOST_SLOTS = 512, 16, 32
# These of JAX's settings change what is traced.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)
_NO_DERIVATIVE = {
    "custom_vjp": (
        "custom_vjp_call",
        "uses `jax.custom_vjp`, which has no forward derivative. Write `jax.custom_jvp` instead.",
    ),
    "while_loop": (
        "while",
        "uses `lax.while_loop`, or a `fori_loop` whose length is not fixed, and these have no "
        "reverse derivative. Write `lax.fori_loop` or `lax.scan` with a fixed number of steps, "
        "or `lax.custom_root`, or make what the loop solves for a part of p.",
    ),
}


class Code:
    """A traced program. It is compiled when first run, and never runs Python again."""

    def __init__(self, name: str, closed: core.ClosedJaxpr) -> None:
        self.name = name
        # Copies, on the host: a global array may be changed in place, or be tied to one device.
        self.closed = core.ClosedJaxpr(closed.jaxpr, [_detached(x) for x in closed.consts])

    @functools.cached_property
    def digest(self) -> Digest:
        return Digest(self.closed)

    @functools.cached_property
    def alone(self) -> Callable[..., Any]:
        return self._jit(unbatched(self.closed.jaxpr, False), compiler_options=compiler_options())

    @functools.cached_property
    def watched(self) -> Callable[..., Any]:
        """For a fit that Ctrl-C can stop."""
        jaxpr = stoppable(self.closed.jaxpr)
        if jaxpr is self.closed.jaxpr:
            return self.alone
        return self._jit(unbatched(jaxpr, False), compiler_options=compiler_options())

    def __call__(self, arrays: Sequence[Any], in_ours: bool) -> Any:
        if not _is_top_level():
            return (self.in_ours if in_ours else self.in_theirs)(*arrays)
        return _in_view(
            within_map_limit(self.alone if watch.get() is None else self.watched), *arrays
        )

    @functools.cached_property
    def in_ours(self) -> Callable[..., Any]:
        """For use in another program of seesjax's, which guards its factorisations."""
        return self._jit(self.closed.jaxpr)

    @functools.cached_property
    def in_theirs(self) -> Callable[..., Any]:
        """For use under a user's own `jit` or `vmap`."""
        return self._jit(unbatched(self.closed.jaxpr, True))

    def ahead(self, name: str, arrays: Sequence[Any]) -> Any:
        """The machine code under this name, or None if there is nothing to compute."""
        if not self.closed.out_avals:
            return None
        jitted = Code(name, self.closed).alone
        return jitted.lower(*arrays).compile()  # type: ignore[attr-defined]

    def same_as(self, other: "Code") -> bool:
        ours, theirs = self.closed, other.closed
        if len(ours.eqns) != len(theirs.eqns) or ours.in_avals != theirs.in_avals:
            return False
        return self.digest.certain and self.digest.text == other.digest.text

    def _jit(self, jaxpr: core.Jaxpr, **options: Any) -> Callable[..., Any]:
        def function(*arrays: Any) -> Any:
            return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, self.closed.consts))(*arrays)

        function.__name__ = self.name
        return jax.jit(function, **options)


@dataclasses.dataclass
class Program:
    """Code, the form of its result, and the calls into the user's code on which it rests.

    `only_in` is the one scope for which it holds, if those calls cannot prove that it does.
    """

    code: Code
    result: Form
    places: list[int]
    entries: list[Entry]
    methods: dict[str, frozenset[str]]
    only_in: TraceScope | None = None


class Compiled:
    """`jax.jit`, for functions of models. Leaves that are not arrays are static.

    Unlike `jit`, it sees any change to a user's code, or to a global that the code reads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._programs: collections.OrderedDict[Any, list[Program]] = collections.OrderedDict()
        self._slots: dict[Any, disk_cache.Slot] = {}
        self._lock = threading.RLock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        parts, outer = Parts(), listener.get()
        with paused_collector():
            form = parts.describe((args, kwargs))
            slot = self._slot(form) if outer is None and disk_cache.takes(parts) else None
            if slot and (kept := slot.kept or self._keep(slot, form, parts)):
                found = _in_view(kept.run, *parts.arrays) if kept.run else []
                return build(kept.result, iter(found), [])
            program, (objects, traced) = self._find(form, parts)
            if outer is not None:
                outer.methods |= program.methods
                for each in traced:
                    outer.add(*each)
            arrays = []
            if program.code.closed.out_avals:
                with _explaining(program.methods):
                    arrays = program.code(parts.arrays, in_ours=outer is not None)
        return build(program.result, iter(arrays), [objects[j] for j in program.places])

    def identity(self, *args: Any) -> tuple[str, bool]:
        """A hash of what the user's code computes in this call, and whether it shows every change.

        It is the same in every process with the same libraries. Nothing is compiled or run.
        """
        parts = Parts()
        with paused_collector():
            program, _ = self._find(parts.describe((args, {})), parts)
        found = {f"{entry.call.name} {entry.digest}" for entry in program.entries}
        return short_hash(str(sorted(found))), program.only_in is None

    def _slot(self, form: Form) -> disk_cache.Slot | None:
        key, function = _key(form), self._function
        named = is_own_code(function) and "<" not in function.__qualname__
        if key[1] is None or not named or not _is_top_level():
            return None
        if key not in self._slots and len(self._slots) < _MOST_SLOTS:
            self._slots[key] = disk_cache.Slot(text((function, key, str(compiler_options()))))
        return self._slots.get(key)

    def _keep(self, slot: disk_cache.Slot, form: Form, parts: Parts) -> disk_cache.Kept | None:
        program, _ = self._find(form, parts)
        if program.entries:
            return None
        return _in_view(slot.fill, program.result, lambda x: program.code.ahead(x, parts.arrays))

    def _find(self, form: Form, parts: Parts) -> tuple[Program, Any]:
        key = _key(form)
        with self._lock, trace_scope() as now:
            versions = self._programs[key] = self._programs.pop(key, [])
            for program in versions:
                if program.only_in in (None, now) and (
                    found := replay(program.entries, parts.objects, now)
                ):
                    return program, found
            program = _trace(self._function, form, parts, now, patched=key[1] is None)
            if parts.objects:
                # An edit that changed nothing, such as a new key in a field, compiles nothing.
                known = (each.code for others in self._programs.values() for each in others)
                program.code = next(filter(program.code.same_as, known), program.code)
            versions[:] = [program, *versions][:_MOST_VERSIONS]
            if len(self._programs) > _MOST_FORMS:
                self._programs.popitem(last=False)
            return program, replay(program.entries, parts.objects, now)


def compiled(function: Callable[..., Any]) -> Compiled:
    """The function as a `Compiled`, which may also be called within another trace."""
    return Compiled(function)


def _key(form: Form) -> tuple[Any, ...]:
    require_64_bits()
    return form, built_in_state(), *(getattr(jax.config, name) for name in _SETTINGS)


def _in_view(function: Callable[..., Any], *args: Any) -> Any:
    """Call it under the eye of the fit's watcher, if there is one."""
    watcher = watch.get()
    return watcher.run(functools.partial(function, *args)) if watcher else function(*args)


def require_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "JAX's 64-bit mode is off, and no equilibrium can be solved accurately in 32 bits. "
            'Importing seesjax turns it on; restore it: jax.config.update("jax_enable_x64", True).'
        )


def _trace(
    function: Callable[..., Any], form: Form, given: Parts, now: TraceScope, patched: bool
) -> Program:
    log, name = Log(given, now), getattr(function, "__name__", "program")
    log.complete &= not patched
    if log.complete:
        closed, result, made = _run(function, form, given.objects, log)
        places = [position(each, log.objects) for each in made]
        if log.complete and None not in places:
            entries, only_in = list(log.entries.values()), None if log.certain else now
            code = Code(name, closed)
            return Program(code, result, [j or 0 for j in places], entries, log.methods, only_in)
    # A user's code can run unseen, so the whole function is the one call on which it rests.
    together = "sequence", tuple, (("value", function), *form[2])
    whole, trace = now.trace(Call(together, "__call__", nested=True), given.objects)
    with context(trace.context):
        closed, result, made = _run(function, form, given.objects, log)
    places = [position(each, given.objects) for each in made]
    if None in places:
        raise ModelError(f"`{name}` made {made[places.index(None)]!r}, which is not an array.")
    entry = Entry(whole, tuple(range(len(given.objects))), trace.digest)
    only_in = None if trace.certain and trace.digest else now
    return Program(
        Code(name, closed), result, [j or 0 for j in places], [entry], log.methods, only_in
    )


def _run(
    function: Callable[..., Any], form: Form, objects: Sequence[Any], log: Log
) -> tuple[core.ClosedJaxpr, Form, list[Any]]:
    """The jaxpr, the form of the result, and the user's objects in the result."""
    parts, results = Parts(), []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = build(form, iter(arrays), objects)
        result = function(*args, **kwargs)
        results.append(parts.describe(jax.tree.map(_as_array, result)))
        return parts.arrays

    with listening(log), _explaining(log.methods):
        return jax.make_jaxpr(flat)(*shapes(form)), results[0], parts.objects


@contextlib.contextmanager
def _explaining(methods: dict[str, frozenset[str]]) -> Iterator[None]:
    """JAX finds that it lacks a derivative long after the method has returned."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        for mention, (primitive, advice) in _NO_DERIVATIVE.items():
            users = [name for name, primitives in methods.items() if primitive in primitives]
            if users and mention in str(error) and advice not in str(error):
                raise ModelError(f"{' or '.join(users)} {advice}") from error
        raise


def _as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf


def _detached(constant: Any) -> Any:
    if isinstance(constant, jax.core.Tracer) or jax.dtypes.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    ):
        return constant
    return np.array(constant)


def _is_top_level() -> bool:
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def compiler_options() -> dict[str, Any]:
    """Settings that shorten compiling on CPU, and leave the code as fast. Elsewhere, none."""
    if jax.default_backend() != "cpu":
        return {}
    # These copy a whole loop for each small change, and `staging` has done their main work.
    skipped = ["while-loop-invariant-code-motion", "simplify-while-loops"]
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        # This XLA removes barriers before it fuses, which is the one time they are needed.
        skipped.append("cse_barrier_expander")
        # It splits each sum into a tree of unrolled kernels, which run no faster.
        skipped.append("tree_reduction_rewriter")
        options["xla_cpu_use_fusion_emitters"] = False
        # Left to choose, it hands whole chains around a sum to a library that runs them slowly.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}
