"""Send a study to an executor's workers. Pickle carries it there, and never reaches a file."""

import collections
import dataclasses
import io
import os
import pickle
import socket
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np

from seesjax._jax.calls import trace_scope
from seesjax._jax.library import source_digest
from seesjax.errors import ModelError
from seesjax.studies.experiment import Experiment
from seesjax.studies.runner import Chunk, Finished, Runner, identify

_REMEMBERED = 32

# Unpickling makes new function objects, which JAX would compile anew, so a process keeps what
# it has unpacked.
_unpacked: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
_unpacking = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Parcel:
    """One design, packed. The code is apart from the numbers, since many studies share it.

    Pickle sends what can be imported by name alone, and a worker may import an older copy.
    So it must show that it holds the same `source` of seesjax, and a model of the same `identity`.
    """

    code: bytes
    numbers: bytes
    largest_chunk: int
    identity: str
    source: str | None
    jax_version: str


def pack(experiments: Sequence[Experiment], largest_chunk: int) -> list[Parcel]:
    """A parcel for each design."""
    definitions = (experiments[0].model, experiments[0].estimators)
    code = _dumps(definitions)
    # Workers that are threads of this process then use the originals.
    _remembered(code, lambda: definitions, afresh=True)
    return [
        Parcel(
            code,
            _dumps((each.options, each.samples, each.place)),
            largest_chunk,
            identify(each)[0],
            source_digest(),
            jax.__version__,
        )
        for each in experiments
    ]


def task(parcel: Parcel, chunk: Chunk) -> tuple[Any, ...]:
    """The arguments of `Executor.submit`. The token stops Dask from reusing a failed task."""
    span = (chunk.design, chunk.numbers.start, chunk.numbers.stop)
    return prove_and_run, *span, uuid.uuid4().hex, *vars(parcel).values()


def prove_and_run(design: int, first: int, stop: int, _token: str, *packed: Any) -> Finished:
    """What a worker runs."""
    parcel = Parcel(*packed)
    if parcel.source and source_digest() not in (None, parcel.source):
        raise _stale("another version of seesjax")
    numbers = _remembered(parcel.numbers, lambda: pickle.loads(parcel.numbers))
    # A class that came whole may since have been overwritten by another version of itself.
    for afresh in (False, True):
        definitions = _remembered(parcel.code, lambda: pickle.loads(parcel.code), afresh)
        experiment = Experiment(*definitions, *numbers)
        with trace_scope(apart=True):
            if identify(experiment)[0] == parcel.identity:
                runner = Runner(experiment, parcel.largest_chunk)
                return runner.run(Chunk(design, range(first, stop)))
    if jax.__version__ != parcel.jax_version:
        raise _stale(f"JAX {jax.__version__}, not {parcel.jax_version}, so its model may differ")
    raise _stale(f"another version of {type(experiment.model).__name__}, or of something it reads")


def _stale(what: str) -> ModelError:
    return ModelError(
        f"The worker {os.getpid()} on {socket.gethostname()} holds {what}. None of its work was "
        "kept. Give the workers the same files as this process, and restart them. A module's "
        "variable that you set here is not set there."
    )


def _remembered(key: bytes, make: Callable[[], Any], afresh: bool = False) -> Any:
    with _unpacking:
        known = _unpacked.pop(key, None)
        _unpacked[key] = make() if afresh or known is None else known
        if len(_unpacked) > _REMEMBERED:
            _unpacked.popitem(last=False)
        return _unpacked[key]


def _dumps(value: Any) -> bytes:
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"The model or an estimator cannot be sent to the executor's workers: {error}. "
            "Its fields, and the globals that its methods read, must be picklable."
        ) from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, jax.Array) and not jax.dtypes.issubdtype(obj.dtype, jax.dtypes.prng_key):
            # Keeps the sender's devices out of the parcel.
            return jax.numpy.asarray, (np.asarray(obj),)
        reduced = super().reducer_override(obj)
        if isinstance(obj, type) and issubclass(obj, eqx.Module) and reduced is not NotImplemented:
            # cloudpickle makes an empty class and fills it in afterwards, but equinox settles
            # a class's pytree structure as it is made. So the empty class needs the fields.
            namespace = next(argument for argument in reduced[1] if isinstance(argument, dict))
            fields = dataclasses.fields(obj)
            namespace["__annotations__"] = {field.name: Any for field in fields}
            for field in fields:
                static = field.metadata.get("static", False)
                namespace[field.name] = eqx.field(static=static, kw_only=True)
        return reduced
