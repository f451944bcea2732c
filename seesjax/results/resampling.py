"""The nonparametric bootstrap, by row, unit or cluster."""

import collections
import dataclasses
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from seesjax._jax.calls import trace_scope
from seesjax.errors import ConvergenceWarning, require_count
from seesjax.fitting.padding import Padded, padded
from seesjax.io.table import Table
from seesjax.model.markets import BATCHES
from seesjax.results.clusters import resampled_groups
from seesjax.results.context import FitContext
from seesjax.results.intervals import require_level
from seesjax.results.moments import recentred
from seesjax.results.record import Record
from seesjax.status import Status
from seesjax.studies.dispatch import Backlog, gather, require_executor, workers_for
from seesjax.studies.experiment import Experiment, Resampled, portable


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
    record: Record,
    fit: FitContext,
    replications: int,
    cluster: Any,
    seed: int,
    executor: Executor | None,
    progress: bool | None,
) -> Bootstrap:
    """Refit from the estimate, with each row weighted by how often it was drawn."""
    record.require_converged("The bootstrap")
    if record.from_targets:
        raise ValueError(
            "The bootstrap resamples rows, and this fit matched Targets, which have none."
        )
    if fit.model.pools_markets:
        raise ValueError(
            "The bootstrap resamples rows, and would miss the noise in a survey's moments. "
            "The fit's own standard errors allow for it."
        )
    require_count(replications, 2, "replications")
    require_count(seed, 0, "seed")
    if executor is not None:
        require_executor(executor)
    codes = resampled_groups(fit, cluster)
    plain: dict[str, Any] = {"cov_type": np.asarray(0), "calibration_noise": False}
    options = dataclasses.replace(fit.options, start=record.theta, starts=1, **plain)
    options = recentred(record, options).labelled_like(fit.model, record.theta)
    units = np.arange(len(fit.sampling.counts)) if codes is None else codes
    sizes = None
    if fit.design.counts is not None and cluster is None and not fit.sampling.clusters:
        sizes = fit.sampling.counts[np.unique(units, return_index=True)[1]]
    given = padded(fit.model, fit.data, fit.attempt)
    given = given if BATCHES in given.data else Padded(fit.data)
    sampling, count = given.sampling(fit.sampling), int(units.max()) + 1
    samples = Resampled(given.data, sampling, units[given.places], count, replications, seed, sizes)
    experiment = Experiment(fit.model, (fit.estimator,), options, samples, fit.answer.place)
    with trace_scope(), workers_for([portable(experiment)], replications, executor) as workers:
        records = gather([Backlog(0, [range(replications)])], workers, progress)
    theta, status = records["theta"][:, 0], records["status"][:, 0]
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


def _failure_report(outcome: Bootstrap) -> str:
    failed = sum(outcome.failures.values())
    causes = ", ".join(f"{count} {name}" for name, count in outcome.failures.items())
    return (
        f"{failed} of {failed + len(outcome.draws)} bootstrap replications failed ({causes}) and "
        "are left out. If they were the extreme samples, the spread of the rest is too small."
    )
