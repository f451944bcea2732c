"""`monte_carlo`: plan a study, run what its store lacks, and gather the results."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from seesjax._jax.calls import trace_scope
from seesjax.errors import ConvergenceWarning, require_choice, require_count
from seesjax.estimators.base import Estimator
from seesjax.estimators.refined import suited
from seesjax.io.archive import FilePath, patiently
from seesjax.model.base import Model
from seesjax.model.options import Bounds, Options, Values
from seesjax.studies.auditing import disagreement
from seesjax.studies.designs import build_designs
from seesjax.studies.dispatch import (
    Backlog,
    Workers,
    gather,
    require_executor,
    without_mesh,
    workers_for,
)
from seesjax.studies.experiment import Experiment
from seesjax.studies.plan import Plan, named_estimators
from seesjax.studies.population import Population
from seesjax.studies.records import Records, missing_ranges, no_records, select
from seesjax.studies.store import Store
from seesjax.studies.study import Study
from seesjax.studies.summary import failure_report


def monte_carlo(
    model: Model,
    params: Values | Sequence[Values],
    *,
    n: int | Sequence[int],
    estimators: Mapping[str, Estimator] | Sequence[Estimator] | Estimator,
    replications: int,
    seed: int = 0,
    covariates: Any = None,
    periods: int | None = None,
    chunk_size: int | None = None,
    store: FilePath | None = None,
    executor: Executor | None = None,
    start: Values | None = None,
    fixed: Values | None = None,
    bounds: Bounds | None = None,
    cov_type: str = "hessian",
    weighting: Any = None,
    starts: int = 1,
    progress: bool | None = None,
) -> Study:
    """Draw `replications` samples from the model, and run every estimator on each.

    Args:
        params: The true values by name, or a list of such mappings.
        n: The sample size, or a list. Each pair of `params` and `n` is a design.
        estimators: Estimators by name. One estimator, or a list, goes by its label.
        seed: With the design and a replication's number, it alone decides that sample.
        covariates: A frame whose rows are resampled. Without it the model draws its own.
        periods: Follow each of the `n` units for this many periods, as in `simulate`.
        chunk_size: The replications in one task and one stored file. On a GPU it also limits
            how many run at once. By default it suits the device and the speed of the study.
        store: A folder that keeps each chunk as it finishes. Running again resumes.
        executor: Runs the chunks elsewhere, as does Dask's `client.get_executor()`.
        start, fixed, bounds, cov_type, weighting, starts: As in `fit`, for every estimator.
        progress: Whether to show a bar. By default, in a terminal or a notebook.

    A failed replication is kept with its status, and the study gives one `ConvergenceWarning`.
    """
    require_count(replications, 1, "replications")
    require_count(seed, 0, "seed")
    require_choice(progress, (None, True, False), "progress")
    require_choice(cov_type, ("hessian", "opg", "robust"), "In a study, cov_type")
    if chunk_size is not None:
        require_count(chunk_size, 1, "chunk_size")
    if executor is not None:
        require_executor(executor)
    with trace_scope(apart=True) as seen, without_mesh():
        population = Population.build(model, covariates, periods)
        seen.hold(population.model)
        settings: dict[str, Any] = {"start": start, "fixed": fixed, "bounds": bounds}
        settings |= {"cov_type": cov_type, "weighting": weighting, "starts": starts}
        options = Options.build(population.model, seed=seed, **settings)
        designs = build_designs(population.model, params, n, fixed)
        named = {name: suited(x, model) for name, x in named_estimators(estimators).items()}
        plan = Plan(population, designs, named, options, int(seed))
        outline, experiments = plan.outline(), plan.experiments()
        largest_chunk = int(min(chunk_size or replications, replications))
        with workers_for(experiments, largest_chunk, executor) as workers:
            known, keep = _resume(store, plan, model, experiments, workers)
            parts = [select(known, known["replication"] < replications)]
            backlogs = [
                Backlog(design, missing_ranges(known, design, replications), chunk_size)
                for design in range(len(designs))
            ]
            records = gather(backlogs, workers, progress, parts, keep)
    if (report := failure_report(outline, records)) is not None:
        warnings.warn(report, ConvergenceWarning, stacklevel=2)
    return Study(outline, records, population, seen)


def _resume(
    folder: FilePath | None,
    plan: Plan,
    model_as_given: Model,
    experiments: list[Experiment],
    workers: Workers,
) -> tuple[Records, Callable[[Records], None]]:
    """The replications that the store has of this very study, and the way to add more."""
    outline = plan.outline()
    if folder is None:
        return no_records(len(outline.estimators), len(outline.parameters)), lambda _: None
    fingerprint, code = plan.fingerprint(model_as_given), plan.code(experiments)
    store = Store.claim(folder, outline, fingerprint, code)
    groups, damaged = store.read_by_code()
    if not groups and store.founder.shares_libraries(code) and store.founder != code:
        # There is nothing to compare yet, and the other model may be running.
        raise store.refusal(["the model's code, or something that it reads"], fingerprint)

    def recompute(design: int, numbers: np.ndarray) -> Records:
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        return gather([Backlog(design, [range(x[0], x[-1] + 1) for x in runs])], workers, False)

    for writer, records in groups.items():
        if not writer.is_surely(code):
            strict = writer.shares_libraries(code)
            if reason := disagreement(records, strict, experiments, outline.estimators, recompute):
                raise store.refusal([reason], fingerprint)
    if damaged:
        names = ", ".join(path.name for path in damaged)
        warnings.warn(f"Recomputing damaged chunks in {store.folder}: {names}.", stacklevel=3)
    for path in damaged:
        patiently(functools.partial(path.unlink, missing_ok=True))
    return store.merged(groups.values()), lambda records: store.write(records, code)
