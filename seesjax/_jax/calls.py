"""A call into a user's code, kept so that it can be traced again to see what it computes now."""

import contextlib
import contextvars
import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from seesjax._jax.digests import Digest
from seesjax._jax.forms import (
    Form,
    Parts,
    array_digest,
    build,
    built_in_state,
    position,
    shapes,
    text,
)
from seesjax._jax.library import short_hash
from seesjax.errors import ModelError

listener: contextvars.ContextVar[Any] = contextvars.ContextVar("listener", default=None)
"""Who is told when seesjax reads an attribute of a model. None within a user's own code."""

# JAX remembers the trace of a `jit` or of a loop's body, whatever becomes of the globals that it
# read. Under a new value of this context it remembers nothing.
context = jax.make_user_context(None)


@contextlib.contextmanager
def listening(who: Any) -> Iterator[None]:
    token = listener.set(who)
    try:
        yield
    finally:
        listener.reset(token)


@dataclasses.dataclass(frozen=True)
class Trace:
    """What a call computes. It has no `digest` if it fails. See `Digest` for `certain`.

    `made` are the user's objects that it returned and was not given, such as a new class. It is
    `contained` if it returned nothing through which a user's code could run unseen.
    """

    digest: str | None
    made: Sequence[Any] = ()
    contained: bool = False
    certain: bool = True
    primitives: frozenset[str] = frozenset()
    context: Any = None


@dataclasses.dataclass(unsafe_hash=True)
class Call:
    """`getattr(receiver, name)(*args, **kwargs)`, where `form` is that of those three values.

    Where `args` is None the attribute is only read. Functions that seesjax passes, such as a
    continuous p, are replaced by stand-ins, which give results of the forms in `answers`.
    """

    form: Form
    name: str
    functions: tuple[int, ...] = ()
    answers: dict[Any, tuple[Form, int]] = dataclasses.field(default_factory=dict, compare=False)
    nested: bool = dataclasses.field(default=False, compare=False)

    def trace(self, objects: Sequence[Any], real: Sequence[Any] = ()) -> Trace:
        """Trace it on these objects of the user's. `real` are the functions, the first time."""
        objects = list(objects)
        for j, place in enumerate(self.functions):
            objects.insert(place, functools.partial(self._answer, (j,), real[j] if real else None))
        now = object() if self.nested else context.value
        try:
            with listening(None), context(now):
                form, parts, digest = self._run(objects)
        except Exception:
            return Trace(None, context=object())
        if digest is not None and digest.nested and not self.nested:
            self.nested = True
            return self.trace([x for j, x in enumerate(objects) if j not in self.functions], real)
        made = [each for each in parts.objects if position(each, objects) is None]
        passed_on = [position(each, objects) for each in parts.objects]
        numbers = list(map(array_digest, parts.arrays)) if digest is None else digest.text
        return Trace(
            short_hash(f"{text(form)}{passed_on}{numbers}"),
            made,
            contained=not parts.exposed and all(position(x, made) is None for x in parts.loose),
            certain=digest is None or digest.certain,
            primitives=frozenset(() if digest is None else digest.primitives),
            context=now,
        )

    def _run(self, objects: Sequence[Any]) -> tuple[Form, Parts, Digest | None]:
        parts, forms = Parts(), []

        def flat(*arrays: Any) -> list[Any]:
            receiver, args, kwargs = build(self.form, iter(arrays), objects)
            found = getattr(receiver, self.name)
            forms.append(parts.describe(found if args is None else found(*args, **kwargs)))
            return parts.arrays

        if self.form[2][0][0] == "class":  # A constant of a class needs no tracing.
            flat()
            return forms[0], parts, None
        digest = Digest(jax.make_jaxpr(flat)(*shapes(self.form)))
        return forms[0], parts, digest

    def _answer(self, path: tuple[int, ...], real: Callable[..., Any] | None, *args: Any) -> Any:
        """Something that depends on the arguments as an unknown smooth function would."""
        parts = Parts()
        key = path, parts.describe(jax.tree.map(jnp.asarray, args))

        def result() -> tuple[Form, list[Any]]:
            assert real is not None
            found = Parts()
            return found.describe(real(*args)), found.objects

        def learn() -> None:
            form, functions = result()
            self.answers[key] = form, len(functions)

        if key not in self.answers:
            jax.eval_shape(learn)
        form, count = self.answers[key]
        total = jnp.asarray(0.318 + sum(j * 10**k for k, j in enumerate(path)))
        for array in parts.arrays:
            total = jnp.sin(total + array.sum())

        # The result may hold functions in its turn, as p does for each group.
        def inner(j: int, *more: Any) -> Any:
            found = self._answer((*path, j + 1), lambda *x: result()[1][j](*x), *more)
            return jax.tree.map(lambda x: x + total.astype(x.dtype), found)

        outputs = (jnp.full(x.shape, total + j, x.dtype) for j, x in enumerate(shapes(form)))
        return build(form, outputs, [functools.partial(inner, j) for j in range(count)])


class TraceScope:
    """The calls met during one request, such as a fit. The user's code holds still meanwhile."""

    def __init__(self) -> None:
        self._traces: dict[Any, tuple[Call, Sequence[Any], Trace]] = {}
        self._held: tuple[Any, Any] | None = None

    def trace(
        self, call: Call, objects: Sequence[Any], real: Sequence[Any] = ()
    ) -> tuple[Call, Trace]:
        """The trace, and the first of the equal calls, which holds what was learned about them."""
        key = call, *map(id, objects)
        known = self._traces.get(key)
        # Edited code may have asked a stand-in what only the real function knows.
        if known is None or (real and known[2].digest is None):
            known = self._traces[key] = call, objects, call.trace(objects, real)
        return known[0], known[2]

    def hold(self, model: Any) -> None:
        """Note the model's fields too, since a list or an array can be changed in place."""
        self._held = model, _fields_of(model)

    def require_unchanged(self, purpose: str) -> None:
        """Refuse to go on from earlier results if the model now computes something else."""
        if (what := self._change()) is not None:
            raise ModelError(
                f"{purpose} needs the model as it was, but {what} has changed since. Undo the "
                "change, or run the new model afresh."
            )

    def _change(self) -> str | None:
        if self._held is not None and _fields_of(self._held[0]) != self._held[1]:
            return "a field, or which methods it has,"
        with trace_scope() as now:
            for call, objects, trace in list(self._traces.values()):
                if now.trace(call, objects)[1].digest != trace.digest:
                    what = "its code" if call.name == "__call__" else f"`{call.name}`"
                    return f"{what}, or something that it reads,"
        return None

    def __reduce__(self) -> Any:
        # Forms and object ids mean nothing in another process, which has its own copy of the code.
        return TraceScope, ()


def _fields_of(model: Any) -> tuple[Any, ...]:
    parts = Parts()
    form = parts.describe(model)
    mutable = (x for x in parts.arrays if isinstance(x, np.ndarray))
    return form, built_in_state(), *(zlib.crc32(x.tobytes()) for x in mutable)


_scope: contextvars.ContextVar[TraceScope | None] = contextvars.ContextVar("scope", default=None)


@contextlib.contextmanager
def trace_scope(apart: bool = False) -> Iterator[TraceScope]:
    """Trace each call once in this block. It joins an enclosing one, unless it is `apart`."""
    current = None if apart else _scope.get()
    with joining(current := current or TraceScope()):
        yield current


@contextlib.contextmanager
def joining(scope: TraceScope) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)
