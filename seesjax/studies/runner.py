"""Run chunks of one design on the devices of this process."""

import dataclasses
import math
import threading
import time

import jax
import numpy as np
from jax.sharding import Mesh

from seesjax._jax.compiling import compiled
from seesjax._jax.forms import is_built_in
from seesjax.kinds.memory import device_bytes
from seesjax.studies.records import Records, stack
from seesjax.studies.replication import (
    BATCHES_PER_CALL,
    Batches,
    Experiment,
    Hardware,
    run_batches,
    with_remedies,
)

# A call cannot be interrupted, so this is how long Ctrl-C may take.
_CALL_SECONDS = 1.0

_run_batches = compiled(run_batches)
_compiling = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Consecutive replications of one design."""

    design: int
    numbers: range


@dataclasses.dataclass(frozen=True)
class Finished:
    """A chunk's results, and the pace that they show, without the time spent compiling."""

    records: Records
    lanes: int
    seconds_per_batch: float


class Runner:
    """The compiled program of one design. Any number of threads may share it."""

    def __init__(self, experiment: Experiment, largest_chunk: int) -> None:
        self._experiment = experiment
        self._hardware = local_hardware(largest_chunk)
        # An empty span compiles and runs nothing. Threads that arrive meanwhile wait for it.
        with _compiling:
            empty = self._call(range(0))
        self.lanes = empty.lanes
        self._seconds_per_batch = math.inf

    def run(self, chunk: Chunk, stopped: threading.Event | None = None) -> Finished:
        """Run the chunk, unless `stopped` is set meanwhile."""
        parts, left = [], chunk.numbers
        while left:
            if stopped is not None and stopped.is_set():
                raise InterruptedError("The study was stopped.")
            batches = min(max(int(_CALL_SECONDS / self._seconds_per_batch), 1), BATCHES_PER_CALL)
            parts.append(self._timed_call(left[: batches * self.lanes]))
            left = left[batches * self.lanes :]
        records = {
            "design": np.full(len(chunk.numbers), chunk.design, np.int64),
            "replication": np.arange(chunk.numbers.start, chunk.numbers.stop, dtype=np.int64),
            **stack(parts),
        }
        return Finished(records, self.lanes, self._seconds_per_batch)

    def _timed_call(self, numbers: range) -> Records:
        began = time.perf_counter()
        arrays = {name: np.asarray(x) for name, x in self._call(numbers).arrays.items()}
        seconds = max(time.perf_counter() - began, 1e-6)
        self._seconds_per_batch = seconds / math.ceil(len(numbers) / self.lanes)
        first = {name: x.reshape(-1, *x.shape[2:])[: len(numbers)] for name, x in arrays.items()}
        return with_remedies(self._experiment, numbers, first)

    def _call(self, numbers: range) -> Batches:
        span = np.array([numbers.start, numbers.stop], np.int64)
        return _run_batches(self._experiment, span, self._hardware)


def identify(experiment: Experiment) -> tuple[str, bool]:
    """`Compiled.identity` of the design's program, as one CPU would run it."""
    if is_built_in(experiment):
        return "", True
    return _run_batches.identity(experiment, np.zeros(2, np.int64), Hardware(None, None, None))


def local_hardware(largest_chunk: int) -> Hardware:
    """Every device of this process."""
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), ("replications",)) if len(devices) > 1 else None
    if devices[0].platform == "cpu":
        return Hardware(mesh, memory=None, max_width=None)
    # A power of two, so that few chunk sizes need a program of their own.
    max_width = 1 << max((largest_chunk // len(devices)).bit_length() - 1, 0)
    return Hardware(mesh, device_bytes(), max_width)
