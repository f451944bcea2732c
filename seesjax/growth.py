"""Grow the sieve until the estimate stops moving."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from seesjax.arguments import require_between, require_count
from seesjax.core.model import Model
from seesjax.errors import ConvergenceWarning
from seesjax.estimators.sees import AMLE, SEES
from seesjax.fitting import fit
from seesjax.results.result import Result
from seesjax.sieves import Sieve


def grow_sieve(
    model: Model,
    data: Any,
    estimator: SEES | AMLE | None = None,
    *,
    tolerance: float = 0.05,
    rounds: int = 4,
    **options: Any,
) -> Result:
    """Refit with ever larger sieves, and return the first fit that agrees with the one before.

    They agree when no parameter moves by more than `tolerance` standard errors. If that has not
    happened after `rounds` enlargements, the last fit comes with a warning. Other options go to
    `fit`.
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
    result, moved = fit_with(sieve), 0.0
    for _ in range(rounds):
        larger = sieve.grown()
        if larger is None:
            break
        sieve, previous, result = larger, result, fit_with(larger)
        shift = (result.params - previous.params).abs() / result.std_errors
        moved = float(np.nanmax([0.0, *shift])) if previous.converged else math.inf
        if result.converged and moved <= tolerance:
            break
    if not result.converged:
        message = f"The fit with {sieve.label} did not converge; {result.status}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif moved > tolerance:
        message = (
            f"The estimate still moved by {moved:.2g} standard errors on reaching {sieve.label}. "
            "Try more `rounds`, or the exact Table()."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result
