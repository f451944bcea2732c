"""Note every call into a user's code while a program is traced.

The program stays valid for as long as those calls compute the same. Tracing them again takes
milliseconds, and a built-in model makes none.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

from seesjax._jax.calls import Call, Trace, TraceScope, context, listener, listening
from seesjax._jax.forms import Guarded, Parts, build, outline, position
from seesjax._jax.library import is_own_class, member_of
from seesjax.errors import DataError, ModelError

_MARK = "user:"
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Watched(Guarded):
    """The base of every module that a user may subclass, or that holds a user's function."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            log = listener.get()
            if log is None or name.startswith("__"):
                return super().__getattribute__(name)
            return log.read(self, name, super().__getattribute__)


class Entry(NamedTuple):
    """A call, the positions of its objects among a program's, and what it computed."""

    call: Call
    places: tuple[int, ...]
    digest: str | None


class Log:
    """The calls on which one program rests. It is `complete` if no user's code ran unseen."""

    def __init__(self, given: Parts, scope: TraceScope) -> None:
        self.objects = list(given.objects)
        self.entries: dict[tuple[Call, tuple[int, ...]], Entry] = {}
        self.complete = not given.exposed
        self.certain = True
        self.methods: dict[str, frozenset[str]] = {}
        """The primitives that each method uses."""
        self._loose = given.loose
        self._scope = scope

    def read(self, receiver: Watched, name: str, get: Callable[[str], Any]) -> Any:
        """An attribute that seesjax's own code asks for."""
        kind = type(receiver)
        if name in get("__dataclass_fields__") and name in get("__dict__"):
            return self._field(receiver, name, get(name))
        if name in outline(kind).settled:
            return get(name)
        computed = hasattr(member_of(kind, name), "__get__") or hasattr(kind, "__getattr__")
        try:
            with listening(None):
                value = get(name)
        except AttributeError:
            self._note(receiver if computed else kind, name, None, None)
            raise
        if callable(value) and not isinstance(value, type):
            return _Method(self, receiver, name, value)
        trace, _ = self._note(receiver if computed else kind, name, None, None)
        self.complete &= trace.contained
        if computed and trace.context is not context.value:
            with listening(None), context(trace.context):
                return get(name)
        return value

    def call(self, method: "_Method", args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        label = f"{type(method.receiver).__name__}.{method.name}"
        trace, (args, kwargs) = self._note(method.receiver, method.name, args, kwargs)
        self.complete &= trace.contained
        self.methods[label] = self.methods.get(label, frozenset()) | trace.primitives
        with listening(None), context(trace.context), naming(label), jax.named_scope(_MARK + label):
            return method.function(*args, **kwargs)

    def add(self, call: Call, objects: Sequence[Any], trace: Trace) -> None:
        places = tuple(position(each, self.objects) for each in objects)
        self.certain &= trace.certain
        if None in places:
            self.complete = False
        elif (key := (call, tuple(j or 0 for j in places))) not in self.entries:
            self.entries[key] = Entry(*key, trace.digest)
            self.objects += trace.made

    def _field(self, receiver: Watched, name: str, value: Any) -> Any:
        if self._loose:
            parts = Parts()
            parts.describe(value)
            if any(position(each, self._loose) is not None for each in parts.exposed):
                if callable(value) and not is_own_class(type(value)):
                    return _Method(self, receiver, name, value)
                self.complete = False
        return value

    def _note(self, receiver: Any, name: str, args: Any, kwargs: Any) -> tuple[Trace, Any]:
        """Log a call. Also returns its arguments, with seesjax's functions logged again."""
        parts = Parts()
        form = parts.describe((receiver, args, kwargs))
        functions = {
            j: each
            for j, each in enumerate(parts.objects)
            if callable(each)
            and not isinstance(each, type)
            and position(each, self.objects) is None
        }
        objects = [each for j, each in enumerate(parts.objects) if j not in functions]
        call = Call(form, name, tuple(functions))
        call, trace = self._scope.trace(call, objects, list(functions.values()))
        self.add(call, objects, trace)
        if functions:
            heard = [self._heard(x) if j in functions else x for j, x in enumerate(parts.objects)]
            _, args, kwargs = build(form, iter(parts.arrays), heard)
        return trace, (args, kwargs)

    def _heard(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def inside(*args: Any, **kwargs: Any) -> Any:
            with listening(self):
                return function(*args, **kwargs)

        return inside


@dataclasses.dataclass(eq=False)
class _Method:
    """A user's function as seesjax gets it."""

    log: Log
    receiver: Watched
    name: str
    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.log.call(self, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.function, name)
        self.log.complete = False
        return found


def replay(
    entries: Sequence[Entry], given: Sequence[Any], scope: TraceScope
) -> tuple[list[Any], list[tuple[Call, list[Any], Trace]]] | None:
    """A program's objects and its calls as they are now, or None if any computes something else."""
    objects, traced = list(given), []
    for call, places, digest in entries:
        used = [objects[j] for j in places]
        _, trace = scope.trace(call, used)
        if trace.digest != digest:
            return None
        objects += trace.made
        traced.append((call, used, trace))
    return objects, traced


def method_of(equation: JaxprEqn) -> str | None:
    """The user's method that made an equation, if one did."""
    found = re.search(rf"{_MARK}([\w.]+)", str(equation.source_info.name_stack))
    return found[1] if found else None


@contextlib.contextmanager
def naming(method: str) -> Iterator[None]:
    """Name the user's method in any failure to trace it."""
    try:
        yield
    except _UNTRACEABLE as error:
        raise ModelError(
            f"{method} cannot be traced by JAX. Use jax.numpy in place of numpy or math, and "
            "jnp.where in place of `if` on a parameter or a column."
        ) from error
    except KeyError as error:
        raise ModelError(
            f"{method} reads {error}, which it was not given. List every column in `covariates` "
            "or `outcomes`; only `loglik` may read outcomes."
        ) from error
    except (TypeError, IndexError, AttributeError, ValueError) as error:
        if isinstance(error, ModelError | DataError):
            raise
        raise ModelError(f"{method} failed: {error}") from error
