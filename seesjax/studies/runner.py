"""Run chunks of one design on the devices of this process."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from seesjax._jax.compiling import compiled
from seesjax._jax.forms import is_built_in
from seesjax._jax.platforms import tuned_for_cpu
from seesjax.estimators.base import Estimator
from seesjax.fitting.policy import Answer, Verdict, walk
from seesjax.fitting.scheduler import schedule
from seesjax.kinds.memory import device_bytes
from seesjax.status import Status
from seesjax.studies.experiment import Experiment, Samples
from seesjax.studies.records import Records
from seesjax.studies.replication import Hardware, Job, run_batches

# A call cannot be interrupted, so a study that is stopped works on for this long.
_CALL_SECONDS = 1.0
_MOST_IN_A_CALL, _MOST_INPUT_BYTES = 2048, 2**24
# In a batch as wide as this, the first attempt is hurried: it stops after the steps that most
# samples need. The others are run again in batches that are narrower by this factor.
_WIDE, _HURRIED_STEPS, _NARROWER = 64, 6, 16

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


class _Program:
    """Some attempts, compiled for batches of one width. Any number of threads may share it."""

    def __init__(self, job: Job, samples: Samples, hardware: Hardware, has_starts: bool) -> None:
        self._job, self._samples = job, samples
        self._hardware, self._has_starts = hardware, has_starts
        self.seconds_per_batch = math.inf
        devices = 1 if hardware.mesh is None else hardware.mesh.size
        row = samples.inputs(np.zeros(1, int))
        room = max(_MOST_IN_A_CALL, devices * (hardware.max_width or 1))
        self._blank = np.zeros(
            (max(min(room, _MOST_INPUT_BYTES // row.nbytes), devices), *row.shape[1:]), row.dtype
        )

    @functools.cached_property
    def lanes(self) -> int:
        # A call with no samples only compiles. Threads that arrive meanwhile wait for it.
        with _compiling:
            return _run_batches(*self.arguments(self._blank[:0], None)).lanes

    def arguments(self, rows: np.ndarray, starts: np.ndarray | None) -> tuple[Any, ...]:
        inputs, begun = self._blank.copy(), None
        inputs[: len(rows)] = rows
        if self._has_starts:
            begun = np.zeros((len(inputs), len(self._job.options.start)))
            begun[: len(rows)] = 0.0 if starts is None else starts
        return self._job, inputs, begun, np.int64(len(rows)), self._hardware

    def run(
        self, numbers: np.ndarray, starts: np.ndarray | None, stopped: threading.Event | None
    ) -> Verdict:
        """The verdicts, by sample and attempt."""
        parts, done, lanes = [], 0, self.lanes
        while done < len(numbers):
            if stopped is not None and stopped.is_set():
                raise InterruptedError("The study was stopped.")
            batches = max(
                min(int(_CALL_SECONDS / self.seconds_per_batch), len(self._blank) // lanes), 1
            )
            now = slice(done, done := done + batches * lanes)
            began, rows = time.perf_counter(), self._samples.inputs(numbers[now])
            found = _run_batches(*self.arguments(rows, None if starts is None else starts[now]))
            parts.append(
                [np.asarray(x).reshape(-1, *x.shape[2:])[: len(rows)] for x in found.verdicts]
            )
            self.seconds_per_batch = max(time.perf_counter() - began, 1e-6) / math.ceil(
                len(rows) / lanes
            )
        return Verdict(*map(np.concatenate, zip(*parts, strict=True)))


class Runner:
    """The programs of one experiment. Each remedy is compiled when a sample first needs it."""

    def __init__(self, experiment: Experiment, largest_chunk: int) -> None:
        self._experiment, self._remedies = experiment, experiment.remedies()
        self._hardware = local_hardware(largest_chunk)
        attempts = [each[experiment.place].attempt for each in self._remedies]
        self._first = _program(experiment, attempts, self._hardware)
        self.lanes, self._hurried = self._first.lanes, [False] * len(attempts)
        options = experiment.options
        # A search that is cut short must not steer a later one.
        if self.lanes >= _WIDE and options.starts == 1 and options.weighting is None:
            hurried = [each._hurried(_HURRIED_STEPS) for each in attempts]
            self._hurried = [new is not old for new, old in zip(hurried, attempts, strict=True)]
            self._first = _program(experiment, hurried, self._hardware)
        self._later: dict[tuple[int, int], _Program] = {}

    def run(self, chunk: Chunk, stopped: threading.Event | None = None) -> Finished:
        """Run the chunk, unless `stopped` is set meanwhile."""
        numbers = np.arange(chunk.numbers.start, chunk.numbers.stop, dtype=np.int64)
        verdicts = self._first.run(numbers, None, stopped)
        attempts = np.zeros_like(verdicts.status)
        for column in np.flatnonzero(~verdicts.stands.all(axis=0)).tolist():
            own = Verdict(*(x[:, column] for x in verdicts))
            for row, answer in self._escalate(column, numbers, own, stopped).items():
                attempts[row, column] = answer.number
                for values, value in zip(own, answer.verdict, strict=True):
                    values[row] = value
        records = {
            name: getattr(verdicts, name) for name in ("theta", "std_errors", "loglik", "omega")
        }
        records |= {"status": verdicts.final_status.astype(np.int8), "attempt": attempts}
        records |= {"design": np.full(len(numbers), chunk.design, np.int64), "replication": numbers}
        return Finished(records, self.lanes, self._first.seconds_per_batch)

    def _escalate(
        self, column: int, numbers: np.ndarray, first: Verdict, stopped: threading.Event | None
    ) -> dict[int, Answer]:
        """One estimator's answers, for the rows whose first verdict does not stand."""
        experiment, remedies = self._experiment, self._remedies[column]

        def run(place: int, rows: list[int], starts: np.ndarray) -> list[Answer]:
            if (column, place) not in self._later:
                narrow = dataclasses.replace(
                    self._hardware, max_width=max(self.lanes // _NARROWER, 1)
                )
                attempt = [remedies[place].attempt]
                self._later[column, place] = _program(experiment, attempt, narrow, has_starts=True)
            found = self._later[column, place].run(numbers[rows], starts, stopped)
            return [
                Answer(Verdict(*(x[k, 0] for x in found)), place=place) for k in range(len(rows))
            ]

        rows = np.flatnonzero(~first.stands).tolist()
        answers = {
            row: Answer(Verdict(*(x[row] for x in first)), place=experiment.place) for row in rows
        }
        if self._hurried[column] and (
            late := [row for row in rows if first.status[row] != Status.CONVERGED]
        ):
            starts = np.tile(experiment.options.start, (len(late), 1))
            answers |= zip(late, run(experiment.place, late, starts), strict=True)
        return schedule(
            {row: walk(remedies, experiment.options, answers[row]) for row in rows}, run
        )


def _program(
    experiment: Experiment,
    attempts: Sequence[Estimator],
    hardware: Hardware,
    has_starts: bool = False,
) -> _Program:
    job = Job(
        experiment.model, tuple(attempts), experiment.options, experiment.samples.for_program()
    )
    return _Program(job, experiment.samples, hardware, has_starts)


def identify(experiment: Experiment) -> tuple[str, bool]:
    """`Compiled.identity` of the first attempts, as one CPU would run them."""
    if is_built_in(experiment):
        return "", True
    attempts = [each[experiment.place].attempt for each in experiment.remedies()]
    program = _program(experiment, attempts, Hardware(None, None, None))
    return _run_batches.identity(
        *program.arguments(experiment.samples.inputs(np.zeros(1, int)), None)
    )


def local_hardware(largest_chunk: int) -> Hardware:
    """Every device of this process."""
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), ("replications",)) if len(devices) > 1 else None
    if tuned_for_cpu():
        return Hardware(mesh, memory=None, max_width=None)
    # A power of two, so that few chunk sizes need a program of their own.
    max_width = 1 << max((largest_chunk // len(devices)).bit_length() - 1, 0)
    return Hardware(mesh, device_bytes(), max_width)
