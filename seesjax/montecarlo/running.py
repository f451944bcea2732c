"""`monte_carlo`: plan a study, run what its store lacks, and gather the results."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from seesjax.core.model import Model
from seesjax.core.options import Bounds, Options, Values
from seesjax.errors import ConvergenceWarning
from seesjax.estimators.base import Estimator
from seesjax.montecarlo.designs import build_designs
from seesjax.montecarlo.dispatch import (
    Backlog,
    dispatch,
    local_workers,
    remote_workers,
    require_executor,
)
from seesjax.montecarlo.plan import Plan, named_estimators
from seesjax.montecarlo.records import Records, merge, missing_ranges, no_records, select
from seesjax.montecarlo.sampling import Population
from seesjax.montecarlo.store import Store
from seesjax.montecarlo.study import Study
from seesjax.montecarlo.summary import failure_report
from seesjax.storage.archive import FilePath
from seesjax.support.arguments import require_choice, require_count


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
    population = Population.build(model, covariates, periods)
    settings: dict[str, Any] = {"start": start, "fixed": fixed, "bounds": bounds, "starts": starts}
    settings |= {"weighting": weighting}
    options = Options.build(population.model, cov_type=cov_type, seed=seed, **settings)
    designs = build_designs(population.model, params, n, fixed)
    plan = Plan(population, designs, named_estimators(estimators), options, int(seed))
    outline, experiments = plan.outline(), plan.experiments()

    keeper = None if store is None else Store.claim(store, outline, plan.fingerprint(model))
    known = no_records(len(outline.estimators), len(outline.parameters))
    if keeper is not None:
        known = _resume(keeper)
    parts = [select(known, known["replication"] < replications)]
    backlogs = [
        Backlog(design, missing_ranges(known, design, replications), chunk_size)
        for design in range(len(designs))
    ]
    largest_chunk = int(min(chunk_size or replications, replications))
    with (
        local_workers(experiments, backlogs, largest_chunk)
        if executor is None
        else remote_workers(executor, experiments, largest_chunk) as workers,
        _progress_bar(progress, len(parts[0]["design"]), replications * len(designs)) as advance,
    ):

        def deliver(records: Records) -> None:
            if keeper is not None:
                keeper.write(records)
            parts.append(records)
            advance(len(records["design"]))

        dispatch(backlogs, workers, deliver)

    records = merge(parts)
    if (report := failure_report(outline, records)) is not None:
        warnings.warn(report, ConvergenceWarning, stacklevel=2)
    return Study(outline, records, population)


def _resume(store: Store) -> Records:
    records, damaged = store.read()
    if damaged:
        names = ", ".join(path.name for path in damaged)
        warnings.warn(f"Recomputing damaged chunks in {store.folder}: {names}.", stacklevel=3)
    for path in damaged:
        path.unlink(missing_ok=True)
    return records


@contextlib.contextmanager
def _progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], Any]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    # Unless it is asked for, the bar stays hidden in a study that ends at once.
    with tqdm(
        total=total, initial=done, unit=" reps", smoothing=0.1, delay=0 if wanted else 1
    ) as bar:
        yield bar.update
