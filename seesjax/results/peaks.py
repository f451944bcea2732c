"""The maximum of the exact log-likelihood, which likelihood ratios compare."""

import contextlib
import dataclasses
import math

from seesjax.errors import ModelError
from seesjax.results.context import FitContext
from seesjax.results.distance import check_of
from seesjax.results.record import Record

LOGLIK_SLACK = 0.05
"""How far a restricted fit may seem to beat a free one, before the free one is doubted."""

# In standard errors. Beyond this, one Newton step no longer gives the peak's height.
_FARTHEST = 0.5


def require_likelihood(record: Record, purpose: str) -> None:
    """Refuse a fit whose objective gives no chi-squared statistic."""
    record.require_converged(purpose)
    if record.solution.moments is not None:
        raise ValueError(
            f"{purpose} needs a likelihood, and {record.model} has moments. "
            "Use `wald_test` or `conf_int`."
        )
    if not record.efficient:
        raise ValueError(
            f"{record.estimator} does not maximise the likelihood, so its likelihood ratio "
            "is not chi-squared. Use `wald_test`, or refit with SEES or MLE."
        )


def checked(record: Record, fit: FitContext | None) -> Record:
    """The record of a sieve fit, with its check against the exact likelihood if it can have one."""
    if fit is not None and record.sieved and record.efficient and record.converged:
        with contextlib.suppress(ModelError):
            solution = dataclasses.replace(record.solution, check=check_of(record, fit))
            return dataclasses.replace(record, solution=solution)
    return record


def exact_peak(record: Record, fit: FitContext | None) -> float:
    """The exact log-likelihood at its maximum, or NaN if a sieve fit does not come near that."""
    if not record.sieved:
        return float(record.solution.loglik)
    check = checked(record, fit).solution.check
    return float(check.loglik + check.gain) if check and check.gap < _FARTHEST else math.nan
