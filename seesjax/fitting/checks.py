"""Refuse a fit that cannot work, on the host and before anything compiles."""

import itertools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from seesjax._jax.calls import trace_scope
from seesjax._jax.compiling import from_shapes
from seesjax.data.formulas import formula_named
from seesjax.data.frame import Frame
from seesjax.data.terms import INTERCEPT
from seesjax.errors import DataError, ModelError
from seesjax.estimators.base import Estimator
from seesjax.estimators.exact import GMM, MLE
from seesjax.fitting.weighting import guessed_terms
from seesjax.kinds.criterion import example_criterion
from seesjax.kinds.validation import check_indices, check_model
from seesjax.model.base import Data, Model
from seesjax.model.criteria import unit_weights
from seesjax.model.instruments import CONSTANT, equations_of, instrument_blocks, require_independent
from seesjax.model.options import Options
from seesjax.model.weights import Sampling


def check(model: Model, data: Data, estimator: Estimator, frame: Frame | None = None) -> None:
    """Refuse a model that fails, misshapes or misreads its data, or that the estimator cannot use.

    `frame` is where the data came from, to name a row as the user knows it.
    """
    if isinstance(estimator, type):
        raise TypeError(f"Pass an estimator, not its class: write {estimator.__name__}().")
    if not isinstance(estimator, Estimator):
        raise TypeError(f"The estimator must be one such as sj.SEES(), not {estimator!r}.")
    with trace_scope():
        check_model(model, data)
        _try_estimator(model, data, estimator)
        check_indices(model, data, frame)


@from_shapes
def _try_estimator(model: Model, data: Data, estimator: Estimator) -> None:
    estimator.check(model.calibrate(data, unit_weights(data)), data)


def check_moments(
    model: Model,
    data: Data,
    estimator: Estimator,
    options: Options,
    sampling: Sampling | None = None,
) -> None:
    """Check the estimator and count the moments. With `sampling`, also read the instruments."""
    name = type(model).__name__
    if options.weighting is None:
        if isinstance(estimator, GMM):
            raise ModelError(f"GMM needs `moments`, and {name} writes `loglik`. Use MLE().")
        return
    if isinstance(estimator, MLE) or not estimator.efficient:
        raise ModelError(
            f"{estimator.label} needs a likelihood, and {name} writes `moments` and no `loglik`. "
            "Use SEES(), GMM() or MPEC()."
        )
    moments, free = _count(model, data), int(options.free.sum())
    if moments < free:
        raise ModelError(
            f"{name} has too few moments: {moments}, for {free} free parameters. "
            "Add moments or instruments, or hold some parameters `fixed`."
        )
    if sampling is None:
        return
    groups = min(sampling.cluster_counts, default=np.inf)
    if options.weighting.two_step and not options.weighting.diagonal and groups <= moments:
        raise DataError(
            f"Two-step weighting needs more clusters than moments, but there are {groups} clusters "
            f'and {moments} moments. Use weighting="one-step", or finer clusters.'
        )
    if blocks := instrument_blocks(model, data):
        used = np.asarray(sampling.weights) > 0
        names = [
            label
            for column, block in zip(model.instrument_columns, blocks, strict=True)
            for label in _labels(model, column, block.shape[1])
        ]
        equations = equations_of(model, data)
        equations = np.zeros(len(names)) if equations is None else equations
        for number in np.unique(equations):
            own = equations == number
            matrix, listed = np.hstack(blocks)[:, own], list(itertools.compress(names, own))
            require_independent(model, data, matrix, listed, "instruments", used, number == 0)


def _labels(model: Model, name: str, width: int) -> Sequence[str]:
    if isinstance(model.instrument_columns, Mapping):
        return model.instrument_columns[name]
    if (formula := formula_named(model, name)) is not None:
        return formula.names
    if width == 1:
        return [INTERCEPT if name == CONSTANT else name]
    return [f"{name}[{j}]" for j in range(width)]


@from_shapes
def _count(model: Model, data: Data) -> int:
    moments, data = example_criterion(model, data)
    model, theta = model.calibrate(data, moments.masses), jnp.zeros(len(model.names))
    return moments.mean(guessed_terms(model, data, moments, theta)).size
