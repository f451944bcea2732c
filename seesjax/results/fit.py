"""From a data frame to a `Result`."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from seesjax._jax.calls import joining, trace_scope
from seesjax.console import progress_line
from seesjax.data.checks import require_rows
from seesjax.data.formulas import bind_once
from seesjax.data.frame import Frame
from seesjax.data.survey import Survey
from seesjax.data.targets import Targets
from seesjax.errors import ConvergenceWarning, ModelError
from seesjax.estimators.base import Estimator
from seesjax.estimators.refined import suited
from seesjax.estimators.sees import SEES
from seesjax.fitting.checks import check, check_moments
from seesjax.fitting.drivers import Task
from seesjax.fitting.scheduler import settle
from seesjax.kinds.registry import kind_of
from seesjax.kinds.validation import check_definition
from seesjax.model.base import Data, Model
from seesjax.model.options import COV_TYPES, Bounds, Options, Values
from seesjax.model.simulated import TARGET_COV, TARGETS, is_simulated
from seesjax.model.weights import Sampling, with_units
from seesjax.results.context import FitContext
from seesjax.results.failure import explain
from seesjax.results.record import Record
from seesjax.results.result import Result
from seesjax.status import Status
from seesjax.studies.designs import DRAWS


def fit(
    model: Model,
    data: Any,
    estimator: Estimator | None = None,
    *,
    start: Values | None = None,
    fixed: Values | None = None,
    bounds: Bounds | None = None,
    cov_type: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    weighting: Any = None,
    starts: int = 1,
    seed: int = 0,
    missing: str = "raise",
    progress: bool | None = None,
) -> Result:
    """Estimate a model.

    Args:
        model: A built-in model, or your own.
        data: A pandas or polars frame, or a dict of arrays. For simulated moments, also `Targets`.
        estimator: `SEES()` by default.
        start: Start values by name, in place of the model's.
        fixed: Parameters to hold at given values.
        bounds: Pairs (lower, upper) by name. None keeps the model's bound on that side.
        cov_type: "hessian", "opg", "robust" or "cluster". By default "cluster" with `cluster`,
            "robust" with `weights`, and otherwise "hessian".
        cluster: What labels the clusters: a column's name, a Series or an array. Two of these
            cluster in two ways.
        weights: Sampling weights of any scale: a column's name, a Series or an array.
        counts: How often each row occurs, as in a table of cells. It is given like `weights`.
        weighting: For moments: "two-step", the default, "one-step", "diagonal" or a matrix.
            "at-start" takes the efficient weights at the values in `start`.
        starts: How many start values to try. The best converged fit is returned.
        seed: Seeds the random starts, and the draws of simulated moments.
        missing: "raise", or "drop" to leave out rows with a missing value in a used column.
        progress: Whether to show it. By default, in a terminal or a notebook, after 3 seconds.
    """
    estimator = SEES() if estimator is None else estimator
    if cluster is not None and cov_type in (None, "hessian"):
        cov_type = "cluster"
    elif cov_type is None:
        cov_type = "hessian" if weights is None else "robust"
    if (cov_type == "cluster") != (cluster is not None):
        raise ValueError('cov_type="cluster" and `cluster`, the name of a column, go together.')
    check_definition(model)
    estimator = suited(estimator, model)
    if isinstance(data, Targets):
        if any(each is not None for each in (weights, counts, cluster)):
            raise ValueError("Targets have no rows, so take no `weights`, `counts` or `cluster`.")
        design, arrays = _as_one_row(model, data)
    else:
        design = Survey.read(model, data, weights, cluster, missing, counts)
        model, arrays = _encode(model, design.frame)
    options = Options.build(
        model,
        start=start,
        fixed=fixed,
        bounds=bounds,
        cov_type=cov_type,
        starts=starts,
        seed=seed,
        weighting=weighting,
    )
    if options.draws is not None and seed == 0 and DRAWS in design.frame.attrs:
        options = dataclasses.replace(options, draws=np.array(design.frame.attrs[DRAWS], np.uint32))
    if not isinstance(data, Targets):
        require_rows(design.count_observations(), int(options.free.sum()))
        model.check(arrays, options.free)
    sampling = Sampling.of(design, arrays)
    with trace_scope(apart=True) as seen, progress_line(progress):
        seen.hold(model)
        check(model, arrays, estimator, design.frame)
        check_moments(model, arrays, estimator, options, sampling)
        answer = settle(task := Task(model, arrays, estimator, options, sampling))
    cov_type = COV_TYPES[options.cov_type]
    context = FitContext(
        model,
        arrays,
        estimator,
        options,
        cov_type,
        sampling,
        design,
        answer,
        seen,
        task.remedies[answer.place].attempt,
    )
    with joining(seen):
        record = Record.from_fit(context, answer.solution)
    result = Result(record, context)
    if result.status is Status.NOT_SMOOTH:
        raise ModelError(f"{record.model} cannot be fitted: {result.status.message}")
    if not result.converged:
        message = f"{estimator.label} did not converge; {explain(record)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def prepare(model: Model, data: Any, *, missing: str = "raise") -> tuple[Model, Data]:
    """The model bound to these data, and the checked arrays, as `estimate` takes them."""
    check_definition(model)
    return _encode(model, Survey.read(model, data, missing=missing).frame)


def _as_one_row(model: Model, targets: Targets) -> tuple[Survey, Data]:
    name = type(model).__name__
    if not is_simulated(model):
        raise ModelError(
            f"Targets are matched by `draw_statistics`, and {name} scores rows instead."
        )
    if model.defines("calibrate") or (kind_of(model).by_row and model.covariates):
        raise ModelError(
            f"The equilibrium of {name} reads the rows, and Targets have none. Write it as a "
            "FiniteModel that holds its covariates in fields, and needs no `calibrate`."
        )
    table = pd.DataFrame([targets.values])
    table.attrs["names"] = targets.names
    return Survey(Frame(table)), {TARGETS: targets.values[None], TARGET_COV: targets.cov[None]}


def _encode(model: Model, frame: Frame) -> tuple[Model, Data]:
    model = bind_once(model, frame)
    arrays = model.encode_covariates(frame) | model.encode_outcomes(frame)
    return model, with_units(model, frame, arrays)
