"""Compile a function of a model, and reuse the program for as long as the model is the same."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from seesjax._jax.call_log import Entry, Log, replay
from seesjax._jax.calls import Call, TraceScope, context, listener, listening, trace_scope
from seesjax._jax.collector import paused_collector
from seesjax._jax.digests import Digest
from seesjax._jax.forms import Form, Guarded, Parts, build, built_in_state, position, shapes
from seesjax._jax.lapack import unbatched
from seesjax._jax.library import short_hash
from seesjax._jax.memory_maps import within_map_limit
from seesjax._jax.platforms import plain, tuned_for_cpu
from seesjax._jax.work import length, work
from seesjax.console import show_progress
from seesjax.errors import ModelError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_MOST_FORMS, _MOST_VERSIONS = 512, 16
# These of JAX's settings change what is traced.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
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

    def __init__(
        self, name: str, closed: core.ClosedJaxpr, methods: dict[str, frozenset[str]]
    ) -> None:
        self.name, self._methods, self._has_run = name, methods, False
        self.optimised = True
        # Copies, on the host: a global array may be changed in place, or be tied to one device.
        self.closed = core.ClosedJaxpr(closed.jaxpr, [_detached(x) for x in closed.consts])

    @functools.cached_property
    def digest(self) -> Digest:
        return Digest(self.closed)

    @functools.cached_property
    def size(self) -> tuple[int, int]:
        """Its equations, and the operations on elements that one run takes."""
        return length(self.closed.jaxpr), work(self.closed.jaxpr)

    def __call__(self, arrays: Sequence[Any], in_ours: bool) -> Any:
        if on_host():
            return self.run(arrays)
        with _explaining(self._methods):
            return (self._in_ours if in_ours else self._in_theirs)(*arrays)

    def optimise(self) -> None:
        """Compile it again when it next runs, with the optimiser."""
        self.optimised, self._has_run = True, False
        vars(self).pop("_alone", None)

    def run(self, arrays: Sequence[Any]) -> list[Any]:
        """Run it from the host. A result that is only passed on, or constant, needs no code."""
        sources, constants, program = self._alone
        if program is None:
            computed = []
        elif self._has_run:
            with _usual_random_numbers():
                computed = within_map_limit(program)(*arrays)
        else:
            show_progress(compiling=True)
            with paused_collector(), _explaining(self._methods), _usual_random_numbers():
                computed = within_map_limit(program)(*arrays)
            show_progress(compiling=False)
            self._has_run = True
        known = [*arrays, *constants, *computed]
        return [known[j] for j in sources]

    @functools.cached_property
    def _alone(self) -> tuple[list[int], list[Any], Callable[..., Any] | None]:
        jaxpr = self.closed.jaxpr
        literals: list[Any] = [x for x in jaxpr.outvars if isinstance(x, core.Literal)]
        constants = [*self.closed.consts, *(np.asarray(x.val, x.aval.dtype) for x in literals)]
        given = [*jaxpr.invars, *jaxpr.constvars, *literals]
        held = set(map(id, given))
        computed = list({id(x): x for x in jaxpr.outvars if id(x) not in held}.values())
        places = {id(x): j for j, x in enumerate([*given, *computed])}
        rest = jaxpr.replace(outvars=computed, debug_info=jaxpr.debug_info.with_unknown_names())
        options = compiler_options(self.optimised)
        program = self._jit(unbatched(rest, False), compiler_options=options)
        return [places[id(x)] for x in jaxpr.outvars], constants, program if computed else None

    @functools.cached_property
    def _in_ours(self) -> Callable[..., Any]:
        """For use in another program of seesjax's, which guards its factorisations."""
        return self._jit(self.closed.jaxpr)

    @functools.cached_property
    def _in_theirs(self) -> Callable[..., Any]:
        """For use under a user's own `jit` or `vmap`."""
        return self._jit(unbatched(self.closed.jaxpr, True))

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

    def __init__(
        self, function: Callable[..., Any], tune: Callable[[Code], None] | None = None
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._tune = function, tune
        self._programs: collections.OrderedDict[Any, list[Program]] = collections.OrderedDict()
        self._lock = threading.RLock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        code, result, objects, arrays = self.bind(*args, **kwargs)
        found = code(arrays, in_ours=listener.get() is not None) if code.closed.out_avals else []
        return build(result, iter(found), objects)

    def bind(self, *args: Any, **kwargs: Any) -> tuple[Code, Form, list[Any], list[Any]]:
        """The code for this call, the form and the objects of its result, and its arrays."""
        parts, outer = Parts(), listener.get()
        with paused_collector():
            program, (objects, traced) = self._find(parts.describe((args, kwargs)), parts)
        if outer is not None:
            outer.methods |= program.methods
            for each in traced:
                outer.add(*each)
        return program.code, program.result, [objects[j] for j in program.places], parts.arrays

    def identity(self, *args: Any) -> tuple[str, bool]:
        """A hash of what the user's code computes in this call, and whether it shows every change.

        It is the same in every process with the same libraries. Nothing is compiled or run.
        """
        parts = Parts()
        with paused_collector():
            program, _ = self._find(parts.describe((args, {})), parts)
        found = {f"{entry.call.name} {entry.digest}" for entry in program.entries}
        return short_hash(str(sorted(found))), program.only_in is None

    def _find(self, form: Form, parts: Parts) -> tuple[Program, Any]:
        key = _key(form)
        with self._lock, trace_scope() as now, _usual_random_numbers():
            versions = self._programs[key] = self._programs.pop(key, [])
            for program in versions:
                if program.only_in in (None, now) and (
                    found := replay(program.entries, parts.objects, now)
                ):
                    return program, found
            show_progress(compiling=True)
            program = _trace(self._function, form, parts, now, patched=key[1] is None)
            show_progress(compiling=False)
            if self._tune is not None:
                self._tune(program.code)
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


@dataclasses.dataclass(frozen=True)
class _Learnt:
    value: Any


def from_shapes(function: _Function) -> _Function:
    """Remember what a function learns by tracing alone, since that can take longer than a refit."""
    program = Compiled(lambda *args: _Learnt(function(*args)))
    return cast(_Function, functools.wraps(function)(lambda *args: program(*args).value))


def _key(form: Form) -> tuple[Any, ...]:
    require_64_bits()
    settings = (getattr(jax.config, name) for name in _SETTINGS)
    return form, built_in_state(), tuned_for_cpu(), plain(), *settings


@contextlib.contextmanager
def _usual_random_numbers() -> Iterator[None]:
    """A seed draws the same numbers whatever JAX's settings. They act on tracing and compiling."""
    config: Any = jax.config
    if config.jax_threefry_partitionable and config.jax_default_prng_impl == "threefry2x32":
        yield
        return
    with jax.threefry_partitionable(True), jax.default_prng_impl("threefry2x32"):
        yield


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
            code = Code(name, closed, log.methods)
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
    code = Code(name, closed, log.methods)
    return Program(code, result, [j or 0 for j in places], [entry], log.methods, only_in)


def _run(
    function: Callable[..., Any], form: Form, objects: Sequence[Any], log: Log
) -> tuple[core.ClosedJaxpr, Form, list[Any]]:
    """The jaxpr, the form of the result, and the user's objects in the result."""
    parts, results = Parts(), []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = build(form, iter(arrays), objects)
        result = function(*args, **kwargs)
        result = jax.tree.map(_as_array, result, is_leaf=lambda x: isinstance(x, Guarded))
        results.append(parts.describe(result))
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


def on_host() -> bool:
    """Whether code runs as it is called, and is not being traced."""
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def compiler_options(optimised: bool = True) -> dict[str, Any]:
    """Settings that shorten compiling on CPU, and leave the code as fast. Elsewhere, none."""
    if jax.default_backend() != "cpu" or "options" in plain():
        return {}
    # These copy a whole loop for each small change, and `staging` has done their main work.
    skipped = ["while-loop-invariant-code-motion", "simplify-while-loops"]
    options: dict[str, Any] = {"xla_backend_optimization_level": int(optimised)}
    if not optimised:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if jax.__version_info__ < (0, 11):
        # This XLA removes barriers before it fuses, which is the one time they are needed.
        skipped.append("cse_barrier_expander")
        # It splits each sum into a tree of unrolled kernels, which run no faster.
        skipped.append("tree_reduction_rewriter")
        options["xla_cpu_use_fusion_emitters"] = False
        # Left to choose, it hands whole chains around a sum to a library that runs them slowly.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}
