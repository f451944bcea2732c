"""Send a study to an executor's workers. Pickle carries it there, and never reaches a file."""

import collections
import dataclasses
import io
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np

from seesjax.montecarlo.replication import Experiment
from seesjax.montecarlo.runner import Chunk, Finished, Runner

_REMEMBERED = 32

# Unpickling makes new function objects, which JAX would compile anew, so a process keeps what
# it has unpacked.
_unpacked: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
_unpacking = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Parcel:
    """One design, packed. The code is apart from the numbers, since many studies share it."""

    code: bytes
    numbers: bytes
    largest_chunk: int


def pack(experiments: Sequence[Experiment], largest_chunk: int) -> list[Parcel]:
    """A parcel for each design."""
    definitions = (experiments[0].model, experiments[0].estimators)
    code = _dumps(definitions)
    # Workers that are threads of this process then use the originals.
    _remembered(code, lambda: definitions)
    return [
        Parcel(code, _dumps((each.options, each.truth, each.stream, each.n)), largest_chunk)
        for each in experiments
    ]


def task(parcel: Parcel, chunk: Chunk) -> tuple[Any, ...]:
    """The arguments of `Executor.submit`. The token stops Dask from reusing a failed task."""
    span = (chunk.design, chunk.numbers.start, chunk.numbers.stop)
    return run_chunk, parcel.code, parcel.numbers, parcel.largest_chunk, *span, uuid.uuid4().hex


def run_chunk(
    code: bytes, numbers: bytes, largest_chunk: int, design: int, first: int, stop: int, _token: str
) -> Finished:
    """What a worker runs."""
    model, estimators = _remembered(code, lambda: pickle.loads(code))
    experiment = Experiment(model, estimators, *_remembered(numbers, lambda: pickle.loads(numbers)))
    return Runner(experiment, largest_chunk).run(Chunk(design, range(first, stop)))


def _remembered(key: bytes, make: Callable[[], Any]) -> Any:
    with _unpacking:
        _unpacked[key] = _unpacked.pop(key) if key in _unpacked else make()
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
