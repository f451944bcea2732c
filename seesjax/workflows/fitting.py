"""From a data frame to a `Result`."""

import warnings
from typing import Any

import jax
import numpy as np

from seesjax.core.model import Data, Model
from seesjax.core.options import Bounds, Options, Values
from seesjax.data.checks import cluster_codes, require_rows
from seesjax.data.frame import Frame
from seesjax.errors import ConvergenceWarning
from seesjax.estimation.pure import run
from seesjax.estimators.base import Estimator
from seesjax.estimators.sees import SEES
from seesjax.results.context import FitContext
from seesjax.results.result import Result
from seesjax.solvers.compiling import compiled
from seesjax.support.arguments import require_choice
from seesjax.tracing.rehearsal import check, check_definition

_compiled_run = compiled(run)


def fit(
    model: Model,
    data: Any,
    estimator: Estimator | None = None,
    *,
    start: Values | None = None,
    fixed: Values | None = None,
    bounds: Bounds | None = None,
    cov_type: str = "hessian",
    cluster: str | None = None,
    starts: int = 1,
    seed: int = 0,
    missing: str = "raise",
) -> Result:
    """Estimate a model.

    Args:
        model: A built-in model, or your own.
        data: A pandas or polars frame, or a dict of arrays.
        estimator: `SEES()` by default.
        start: Start values by name, in place of the model's.
        fixed: Parameters to hold at given values.
        bounds: Pairs (lower, upper) by name. None keeps the model's bound on that side.
        cov_type: "hessian", "opg", "robust" or "cluster".
        cluster: The column that labels the clusters.
        starts: How many start values to try. The best converged fit is returned.
        seed: Seeds the random starts.
        missing: "raise", or "drop" to leave out rows with a missing value in a used column.
    """
    estimator = SEES() if estimator is None else estimator
    if cluster is not None and cov_type == "hessian":
        cov_type = "cluster"
    if (cov_type == "cluster") != (cluster is not None):
        raise ValueError('cov_type="cluster" and `cluster`, the name of a column, go together.')
    frame = _frame(model, data, missing, cluster)
    model, arrays = _encode(model, frame)
    options = Options.build(
        model, start=start, fixed=fixed, bounds=bounds, cov_type=cov_type, starts=starts, seed=seed
    )
    require_rows(frame.n_rows, int(options.free.sum()))
    model.check(arrays, options.free)
    codes = None if cluster is None else cluster_codes(frame, cluster)
    check(model, arrays, estimator)

    solution = jax.tree.map(np.asarray, _compiled_run(model, arrays, estimator, options, codes))
    context = FitContext(model, arrays, estimator, options, cov_type, codes, frame)
    result = Result.from_fit(context, solution)
    if not result.converged:
        message = f"{estimator.label} did not converge; {result.status}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def prepare(model: Model, data: Any, *, missing: str = "raise") -> tuple[Model, Data]:
    """The model bound to these data, and the checked arrays, as `estimate` takes them."""
    return _encode(model, _frame(model, data, missing, None))


def _frame(model: Model, data: Any, missing: str, cluster: str | None) -> Frame:
    check_definition(model)
    require_choice(missing, ("raise", "drop"), "missing")
    frame = Frame(data)
    if missing == "raise":
        return frame
    return frame.drop_missing([*model.covariates, *model.outcomes, *filter(None, [cluster])])


def _encode(model: Model, frame: Frame) -> tuple[Model, Data]:
    model = model.bind(frame)
    return model, model.encode_covariates(frame) | model.encode_outcomes(frame)
