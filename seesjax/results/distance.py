"""The distance from an estimate to the exact MLE, or the reason why there is none."""

import dataclasses

import numpy as np

from seesjax._jax.calls import trace_scope
from seesjax.errors import ModelError
from seesjax.estimators.inference.distance import distance_to_mle
from seesjax.kinds.registry import KINDS_BY_NAME, kind_of
from seesjax.model.solution import Check
from seesjax.results.context import FitContext
from seesjax.results.record import Record
from seesjax.sieves import Sieve

# The exact equilibrium of a coupled model takes a dense solve, whose cost is cubic in this.
_MOST_UNKNOWNS_UNASKED = 3000


@dataclasses.dataclass(frozen=True)
class Distance:
    """The signed `step` in standard errors, or the `reason` for None. It is saved as JSON.

    `alarming` says that the reason casts doubt on the estimate.
    """

    step: list[float] | None
    reason: str = ""
    alarming: bool = False


def measure(record: Record, fit: FitContext) -> Distance:
    """Polish the fitted p to an exact equilibrium, and take one Newton step of its likelihood."""
    if not np.isfinite(record.theta).all():
        return Distance(None, "the fit gave no finite estimate.")
    try:
        step = check_of(record, fit).step
    except ModelError as error:
        return Distance(None, str(error))
    if not np.isfinite(step).all():
        reason = kind_of(fit.model).without_reference
        return Distance(None, reason, alarming=True)
    return Distance(np.asarray(step).tolist())


def too_costly(record: Record, fit: FitContext | None) -> Distance | None:
    """What stands in for the distance where it should be computed only on request."""
    if record.solution.check is not None:
        return None
    unknowns = 0 if KINDS_BY_NAME[record.kind].by_row else record.solution.fitted.p.size
    if fit is not None:
        unknowns = kind_of(fit.model).count_coupled(record.solution.fitted, _sieve(fit))
    if unknowns <= _MOST_UNKNOWNS_UNASKED:
        return None
    return Distance(
        None,
        f"it was skipped, as the exact equilibrium has {unknowns:,} unknowns. "
        "Call `distance_to_mle()` on the fresh fit to compute it.",
    )


def check_of(record: Record, fit: FitContext) -> Check:
    """The check that the fit made, or else one made now."""
    if record.solution.check is not None:
        return record.solution.check
    model = fit.model.sieve_form() if record.sieved else fit.model
    solution = dataclasses.replace(record.solution, path=None, starts=None)
    arguments = model, fit.data, solution, fit.options, fit.sampling.weights, _sieve(fit)
    with trace_scope(), np.errstate(all="ignore"):
        return distance_to_mle(*arguments)


def _sieve(fit: FitContext) -> Sieve | None:
    return getattr(fit.attempt, "sieve", None)
