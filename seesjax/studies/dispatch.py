"""Cut the outstanding replications into chunks, and hand them to threads or an executor."""

import collections
import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from seesjax._jax.platforms import tuned_for_cpu
from seesjax.console import progress_bar
from seesjax.studies.experiment import Experiment
from seesjax.studies.records import Records, merge
from seesjax.studies.runner import Chunk, Finished, Runner

# A chunk lasts a thousandth of its design's work, within these limits. Shorter chunks lose
# less when a run is killed, and longer ones make fewer files.
_CHUNKS_PER_DESIGN = 1000
_SHORTEST_SECONDS, _LONGEST_SECONDS = 1.0, 30.0

# An executor does not say how many workers it has.
_ASSUMED_WORKERS = 16
_MOST_PENDING = 4096
_MOST_PENDING_BYTES = 2**29
_ATTEMPTS = 3
_WAKE_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Workers:
    """Who runs the chunks: how to submit one, and how many may be pending."""

    submit: Callable[[Chunk], Future[Finished]]
    count: int
    window: int
    attempts: int
    lanes: Callable[[int], int] = lambda design: 1
    """The replications of a design that run side by side, as far as is known ahead."""


class Backlog:
    """The replications of one design that are not yet handed out."""

    def __init__(self, design: int, ranges: Sequence[range], chunk_size: int | None = None) -> None:
        self.design = design
        self._ranges = collections.deque(ranges)
        self._chunk_size = chunk_size
        self._total = self.remaining = sum(map(len, ranges))
        self.lanes = 1
        self._seconds_per_batch: float | None = None

    @property
    def paced(self) -> bool:
        """Whether enough is known to choose the size of a chunk."""
        return self._chunk_size is not None or self._seconds_per_batch is not None

    def observe(self, finished: Finished) -> None:
        self.lanes, self._seconds_per_batch = finished.lanes, finished.seconds_per_batch

    def take(self, workers: int) -> Chunk:
        numbers, size = self._ranges.popleft(), self._size(workers)
        if numbers[size:]:
            self._ranges.appendleft(numbers[size:])
        self.remaining -= len(numbers[:size])
        return Chunk(self.design, numbers[:size])

    def _size(self, workers: int) -> int:
        if self._chunk_size is not None:
            return self._chunk_size
        if self._seconds_per_batch is None:
            return self.lanes
        seconds = self._seconds_per_batch * self._total / self.lanes / _CHUNKS_PER_DESIGN
        seconds = min(max(seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        # Chunks shrink toward the end, so that the workers finish together.
        share = self.remaining / self.lanes / (2 * workers)
        return self.lanes * max(round(min(seconds / self._seconds_per_batch, share)), 1)


def dispatch(
    backlogs: Sequence[Backlog], workers: Workers, deliver: Callable[[Records], None]
) -> None:
    """Run every backlog to its end, calling `deliver` in this thread as each chunk finishes."""
    pending: dict[Future[Finished], tuple[Chunk, int]] = {}
    ended: queue.SimpleQueue[Future[Finished]] = queue.SimpleQueue()

    def submit(chunk: Chunk, attempt: int) -> None:
        future = workers.submit(chunk)
        pending[future] = chunk, attempt
        future.add_done_callback(ended.put)

    def top_up() -> None:
        for backlog in backlogs:
            limit = workers.window if backlog.paced else workers.count
            while backlog.remaining and len(pending) < limit:
                submit(backlog.take(workers.count), attempt=1)
            if backlog.remaining:
                return

    for backlog in backlogs:
        if backlog.remaining:
            backlog.lanes = workers.lanes(backlog.design)
    by_design = {backlog.design: backlog for backlog in backlogs}
    try:
        top_up()
        while pending:
            try:
                # On Windows, Ctrl-C cannot interrupt a wait that has no limit.
                future = ended.get(timeout=_WAKE_SECONDS)
            except queue.Empty:
                continue
            chunk, attempt = pending.pop(future)
            try:
                finished = future.result()
            except Exception as error:
                # Executors report a lost worker by many exceptions, but by none of these two.
                if isinstance(error, TypeError | ValueError) or attempt == workers.attempts:
                    raise
                submit(chunk, attempt + 1)
            else:
                by_design[chunk.design].observe(finished)
                deliver(finished.records)
                top_up()
    finally:
        for future in pending:
            future.cancel()


def gather(
    backlogs: Sequence[Backlog],
    workers: Workers,
    progress: bool | None,
    known: Sequence[Records] = (),
    keep: Callable[[Records], None] = lambda _: None,
) -> Records:
    """The `known` records and those of the backlogs, each of which is also given to `keep`."""
    parts, done = list(known), sum(len(each["design"]) for each in known)
    counts = {"total": done + sum(each.remaining for each in backlogs), "initial": done}
    with progress_bar(progress, delay=1, smoothing=0.1, unit=" reps", **counts) as bar:

        def deliver(records: Records) -> None:
            keep(records)
            parts.append(records)
            if bar is not None:
                bar.update(len(records["design"]))

        dispatch(backlogs, workers, deliver)
    return merge(parts)


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Batches spread over the devices by a mesh of their own, and not by the user's."""
    return contextlib.nullcontext() if jax.sharding.get_mesh().empty else jax.set_mesh(None)


@contextlib.contextmanager
def workers_for(
    experiments: Sequence[Experiment], largest_chunk: int, executor: Executor | None
) -> Iterator[Workers]:
    """Threads of this process, or the executor's workers."""
    with without_mesh():
        if executor is None:
            chosen = local_workers(experiments, largest_chunk)
        else:
            chosen = remote_workers(executor, experiments, largest_chunk)
        with chosen as workers:
            yield workers


@contextlib.contextmanager
def local_workers(experiments: Sequence[Experiment], largest_chunk: int) -> Iterator[Workers]:
    """Threads of this process. XLA seldom spreads one small program over the cores itself."""
    count = max(_cores() // jax.local_device_count(), 1) if tuned_for_cpu() else 1
    threads, stopped = concurrent.futures.ThreadPoolExecutor(count, "seesjax"), threading.Event()

    def start(function: Callable[..., Any], *args: Any) -> Future[Any]:
        # The context holds the study's trace scope, in which the model is traced only once.
        return threads.submit(contextvars.copy_context().run, function, *args)

    @functools.cache
    def runner(design: int) -> Runner:
        # This thread only waits, so it can be interrupted while another one compiles.
        made = start(Runner, experiments[design], largest_chunk)
        while not concurrent.futures.wait([made], _WAKE_SECONDS).done:
            pass
        return made.result()

    def submit(chunk: Chunk) -> Future[Finished]:
        return start(runner(chunk.design).run, chunk, stopped)

    with _one_blas_thread():
        try:
            yield Workers(submit, count, 2 * count, 1, lambda design: runner(design).lanes)
        finally:
            stopped.set()
            threads.shutdown(wait=False, cancel_futures=True)


class _Blas:
    lock, users = threading.Lock(), 0
    limit: Any = None


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The chunks fill the cores, and LAPACK's own threads would spin. The last study lifts it."""
    with _Blas.lock:
        _Blas.users += 1
        _Blas.limit = _Blas.limit or threadpool_limits(1, "blas")
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users and _Blas.limit:
                _Blas.limit.restore_original_limits()
                _Blas.limit = None


@contextlib.contextmanager
def remote_workers(
    executor: Executor, experiments: Sequence[Experiment], largest_chunk: int
) -> Iterator[Workers]:
    """The workers of the user's executor, which stays open afterwards."""
    from seesjax.studies.transport import pack, task

    parcels = pack(experiments, largest_chunk)
    size = max(len(parcel.code) + len(parcel.numbers) for parcel in parcels)
    window = max(min(_MOST_PENDING_BYTES // size, _MOST_PENDING), _ASSUMED_WORKERS)

    def submit(chunk: Chunk) -> Future[Finished]:
        return executor.submit(*task(parcels[chunk.design], chunk))

    try:
        yield Workers(submit, _ASSUMED_WORKERS, window, _ATTEMPTS)
    except concurrent.futures.BrokenExecutor as error:
        error.add_note(
            "A worker died and the executor accepts no more work. With `store=`, the same call "
            "on a new executor resumes. A script that starts processes must do so under "
            '`if __name__ == "__main__":`.'
        )
        raise


def require_executor(executor: Any) -> None:
    """Refuse what is not an executor, and one whose workers would hang."""
    if not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass `client.get_executor()`."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This executor forks its workers, and JAX hangs in a forked process. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _cores() -> int:
    # A batch system grants a job only some of the machine's cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
