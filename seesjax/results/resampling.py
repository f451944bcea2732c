"""The nonparametric bootstrap, by row, unit or cluster."""

import collections
import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax._jax.calls import trace_scope
from seesjax._jax.compiling import compiled
from seesjax.errors import ConvergenceWarning, require_count
from seesjax.estimators.base import Estimator
from seesjax.fitting.drivers import Task
from seesjax.fitting.policy import Answer, Verdict, attempt_at, escalate
from seesjax.fitting.pure import run
from seesjax.io.table import Table
from seesjax.model.base import Data, Model
from seesjax.model.options import Options
from seesjax.model.weights import Sampling
from seesjax.results.clusters import resampled_groups
from seesjax.results.context import FitContext
from seesjax.results.intervals import require_level
from seesjax.results.moments import recentred
from seesjax.results.record import Record
from seesjax.status import Status

# Every call fits a chunk of one size, so any number of replications compiles once.
_CHUNK = 16
# Every lane of a batch waits for the slowest, so batches are small.
_BATCH = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The estimates on resampled data.

    `draws` holds the converged replications alone, and every statistic is over those.
    `failures` counts the others by status. `clusters` counts the clusters or units that were
    resampled, and is None if rows were.
    """

    params: pd.Series
    draws: pd.DataFrame
    failures: dict[str, int]
    clusters: int | None

    @property
    def std_errors(self) -> pd.Series:
        # Centring first makes a fixed parameter's exactly 0.
        return (self.draws - self.params).std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        return (self.draws - self.params).cov()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns `lower` and `upper`."""
        require_level(level)
        tails = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        return pd.DataFrame({name: self.draws.quantile(q) for name, q in tails.items()})

    def summary(self, level: float = 0.95) -> Table:
        """The original estimates, with bootstrap standard errors and percentile intervals."""
        unit = "rows" if self.clusters is None else f"{self.clusters:,} clusters"
        notes = [f"WARNING: {_failure_report(self)}"] if self.failures else []
        return Table(
            pd.concat([self.params, self.std_errors, self.conf_int(level)], axis=1),
            title=f"Bootstrap of {unit}: {len(self.draws):,} replications",
            notes=[*notes, f"{100 * level:g}% percentile intervals."],
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def bootstrap(
    record: Record, fit: FitContext, replications: int, cluster: Any, seed: int
) -> Bootstrap:
    """Refit from the estimate, with each row weighted by how often it was drawn."""
    record.require_converged("The bootstrap")
    require_count(replications, 2, "replications")
    require_count(seed, 0, "seed")
    codes = resampled_groups(fit, cluster)
    plain: dict[str, Any] = {"cov_type": np.asarray(0), "calibration_noise": False}
    options = dataclasses.replace(fit.options, start=record.theta, starts=1, **plain)
    options = recentred(record, options)
    units = np.arange(len(fit.sampling.counts)) if codes is None else codes
    task = dataclasses.replace(fit.task, options=options)
    verdicts = _verdicts(task, fit.answer.place, resampled_weights(units, replications, seed))
    with trace_scope():
        ends = [
            (each.theta, each.final_status) for each in itertools.islice(verdicts, replications)
        ]
    theta, status = map(np.array, zip(*ends, strict=True))
    names = pd.Index(record.names, name="parameter")
    draws = pd.DataFrame(theta, columns=names).rename_axis("replication")
    good = status == Status.CONVERGED
    outcome = Bootstrap(
        params=pd.Series(record.theta, names, name="estimate"),
        draws=draws[good],
        failures=dict(collections.Counter(Status(code).name.lower() for code in status[~good])),
        clusters=None if codes is None else int(codes.max()) + 1,
    )
    if outcome.failures:
        warnings.warn(_failure_report(outcome), ConvergenceWarning, stacklevel=3)
    return outcome


def resampled_weights(units: np.ndarray, replications: int, seed: int) -> Iterator[np.ndarray]:
    """Chunks of frequency weights, a row for each replication. `units` numbers the clusters."""
    generator, count = np.random.default_rng(seed), int(units.max()) + 1
    for _ in range(0, replications, _CHUNK):
        picks = generator.integers(count, size=(_CHUNK, count))
        yield np.array([np.bincount(row, minlength=count)[units] for row in picks], dtype=float)


def _verdicts(task: Task, place: int, chunks: Iterator[np.ndarray]) -> Iterator[Verdict]:
    """Run the attempt that gave the estimate on whole chunks, and its remedies one by one."""
    attempt = attempt_at(task, place)
    for chunk in chunks:
        found = _refit(task.model, task.data, attempt, task.options, task.sampling, chunk)
        for counts, *verdict in zip(chunk, *jax.device_get(found), strict=True):
            resampled = dataclasses.replace(task, sampling=task.sampling.resampled(counts))
            yield escalate(resampled, Answer(None, Verdict(*verdict), place=place)).verdict


@compiled
def _refit(
    model: Model,
    data: Data,
    estimator: Estimator,
    options: Options,
    sampling: Sampling,
    counts: Array,
) -> Verdict:
    def one(counts: Array) -> Verdict:
        return Verdict.of(run(model, data, estimator, options, sampling.resampled(counts)))

    return lax.map(one, counts, batch_size=_BATCH)


def _failure_report(outcome: Bootstrap) -> str:
    failed = sum(outcome.failures.values())
    causes = ", ".join(f"{count} {name}" for name, count in outcome.failures.items())
    return (
        f"{failed} of {failed + len(outcome.draws)} bootstrap replications failed ({causes}) and "
        "are left out. If they were the extreme samples, the spread of the rest is too small."
    )
