"""Tell whether stored replications came from this study's model, by computing some of them again.

It is needed only when their `Code` differs: after an edit that may be harmless, or an upgrade.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from seesjax.estimators.base import Estimator
from seesjax.estimators.sees import AMLE, SEES
from seesjax.fitting.drivers import Task
from seesjax.model.weights import Sampling
from seesjax.status import Status
from seesjax.studies.experiment import Experiment
from seesjax.studies.records import Records, select

Recompute = Callable[[int, np.ndarray], Records]
"""The records of these replications of this design, as they come out now."""


class Tolerance(NamedTuple):
    """For an estimate in its standard errors, a standard error as a share of itself, and ℓ.

    `share` of the replications must be within all three.
    """

    theta: float
    std_errors: float
    loglik: float
    share: float


_ROUNDING = Tolerance(1e-6, 1e-6, 1e-6, share=1.0)
# Another version stops its searches elsewhere, and now and then at another optimum.
_SOLVERS = Tolerance(2e-3, 1e-3, 1e-4, share=0.75)
_FIRST = 8
# An edit may touch only rare samples, so ever more are compared until this time is spent.
_SECONDS = 3.0


def disagreement(
    stored: Records,
    same_libraries: bool,
    experiments: Sequence[Experiment],
    names: Sequence[str],
    recompute: Recompute,
) -> str | None:
    """What shows that the records are another model's, if anything does."""
    for design in np.unique(stored["design"]).tolist():
        rows = select(stored, stored["design"] == design)
        if same_libraries:
            found = _after_an_edit(rows, design, recompute)
        else:
            found = _after_an_upgrade(rows, design, experiments[design], recompute)
        if found is not None:
            old, new, row, column = found
            return (
                f"the model computes something else: replication {old['replication'][row]} by "
                f"{names[column]} has {_shown(old, row, column)} in the store, and "
                f"{_shown(new, row, column)} here"
            )
    return None


Mismatch = tuple[Records, Records, int, int]


def _after_an_edit(stored: Records, design: int, recompute: Recompute) -> Mismatch | None:
    done, deadline = 0, np.inf
    while done < len(stored["design"]) and time.monotonic() < deadline:
        old = {name: x[done : 2 * done or _FIRST] for name, x in stored.items()}
        new = recompute(design, old["replication"])
        # Where a fit has failed, its last numbers mean little.
        failed_alike = (old["status"] != Status.CONVERGED) & (old["status"] == new["status"])
        for row, column in np.argwhere(~(failed_alike | _agree(old, new, _ROUNDING))):
            return old, new, row, column
        done, deadline = done + len(old["design"]), min(deadline, time.monotonic() + _SECONDS)
    return None


def _after_an_upgrade(
    stored: Records, design: int, experiment: Experiment, recompute: Recompute
) -> Mismatch | None:
    # What failed then may converge now, so the replications with the fewest failures are taken.
    failures = np.count_nonzero(stored["status"], axis=1)
    old = select(stored, np.sort(np.argsort(failures, kind="stable")[:_FIRST]))
    new, converged = recompute(design, old["replication"]), old["status"] == Status.CONVERGED
    if not converged.any():
        differing = np.argwhere(old["status"] != new["status"]).tolist()
        return next(((old, new, row, column) for row, column in differing), None)
    wrong = converged & ~_agree(old, new, _SOLVERS)
    for column, estimator in enumerate(experiment.estimators):
        allowed = (1 - _SOLVERS.share) * converged[:, column].sum()
        for row in np.flatnonzero(wrong[:, column]).tolist():
            then = {name: x[row, column] for name, x in old.items() if x.ndim > 1}
            if not _repeats(experiment, estimator, old["replication"][row], then):
                allowed -= 1
            if allowed < 0:
                return old, new, row, column
    return None


def _repeats(experiment: Experiment, estimator: Estimator, number: int, then: Records) -> bool:
    """Whether a sieve estimator gives the stored numbers on the sieve and at the ω that it had.

    Those two define the estimate, however a version goes about choosing them.
    """
    if not isinstance(estimator, SEES | AMLE):
        return False
    model = experiment.model
    data = jax.device_get(experiment.samples.sample(model, np.uint32(number))[0])
    options = dataclasses.replace(experiment.options, start=then["theta"], starts=1)
    task = Task(model, data, estimator, options, Sampling(np.ones(len(jax.tree.leaves(data)[0]))))
    for sieve in [estimator.sieve] if estimator.sieve else [*model._former_sieves, None]:
        again: Estimator = AMLE(sieve, points=estimator.points)
        if isinstance(estimator, SEES):
            omega = float(then["omega"]) if np.isfinite(then["omega"]) else None
            again = SEES(estimator.algorithm, sieve, omega, points=estimator.points)
        found = task.run(next(again._remedies(model, data)).attempt, then["theta"])
        now = {name: getattr(found, name) for name in ("status", "theta", "std_errors", "loglik")}
        if _agree(then, now, _SOLVERS):
            return True
    return False


def _agree(old: Records, new: Records, tolerance: Tolerance) -> np.ndarray:
    """For each replication and estimator. A parameter on a bound has no standard error."""
    scale = np.where(old["std_errors"] > 0, old["std_errors"], 1.0)
    near = np.abs(new["theta"] - old["theta"]) <= tolerance.theta * scale
    near &= np.isclose(new["std_errors"], old["std_errors"], tolerance.std_errors, 0, True)
    level = np.isclose(new["loglik"], old["loglik"], 1e-12, tolerance.loglik, True)
    return (old["status"] == new["status"]) & near.all(axis=-1) & level


def _shown(records: Records, row: int, column: int) -> str:
    if (status := Status(records["status"][row, column])) != Status.CONVERGED:
        return f"the status {status.name.lower()}"
    theta, error = (records[name][row, column, 0] for name in ("theta", "std_errors"))
    return f"{theta:.7g} ({error:.7g}) and log-likelihood {records['loglik'][row, column]:.10g}"
