"""Grow the sieve until the estimate stops moving."""

import copy
import math
import warnings
from typing import Any

from seesjax.errors import ConvergenceWarning, ModelError, require_between, require_count
from seesjax.estimators.sees import AMLE, SEES
from seesjax.kinds.registry import kind_of
from seesjax.model.base import Model
from seesjax.results.fit import fit
from seesjax.results.result import Result
from seesjax.sieves import Sieve, Table


def grow_sieve(
    model: Model,
    data: Any,
    estimator: SEES | AMLE | None = None,
    *,
    tolerance: float = 0.05,
    rounds: int = 3,
    **options: Any,
) -> Result:
    """Refit with ever larger sieves, and return the first fit that agrees with the one before.

    They agree when no parameter moves by more than `tolerance` standard errors, and the distance
    to the MLE is under twice that. If that has not happened after `rounds` enlargements, a
    separable model gets the exact table, and any other its last fit with a warning. Other options
    go to `fit`.
    """
    estimator = SEES() if estimator is None else estimator
    if not isinstance(estimator, SEES | AMLE):
        raise TypeError(f"Only SEES and AMLE have a sieve to grow, not {estimator!r}.")
    require_between(tolerance, 0, math.inf, "tolerance")
    require_count(rounds, 1, "rounds")

    def fit_with(sieve: Sieve) -> Result:
        resized = copy.copy(estimator)
        object.__setattr__(resized, "sieve", sieve)
        with warnings.catch_warnings():
            # A sieve that is too small may well fail; only the last fit's failure matters.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return fit(model, data, resized, **options)

    sieve = estimator.sieve or model.sieve()
    result, settled = fit_with(sieve), sieve.grown() is None
    for _ in range(rounds):
        larger = sieve.grown()
        if settled or larger is None:
            break
        sieve, previous, result = larger, result, fit_with(larger)
        settled = _agree(previous, result, tolerance, estimator.efficient)
    if not settled and kind_of(model).by_row and estimator.points is None:
        sieve, result, settled = Table(), fit_with(Table()), True

    if not result.converged:
        message = f"The fit with {sieve.label} did not converge; {result.status}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif not settled:
        message = f"The estimate had not settled on reaching {sieve.label}. Try more `rounds`."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _agree(smaller: Result, larger: Result, tolerance: float, efficient: bool) -> bool:
    if not (smaller.converged and larger.converged):
        return False
    if ((larger.params - smaller.params).abs() > tolerance * larger.std_errors).any():
        return False
    # Two coarse sieves can agree by chance.
    try:
        return not efficient or larger.distance_to_mle().abs().max() < 2 * tolerance
    except ModelError:
        return True
