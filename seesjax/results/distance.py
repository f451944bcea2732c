"""The distance from an estimate to the exact MLE, or the reason why there is none."""

import dataclasses

import numpy as np

from seesjax.core.continuous import ContinuousModel, state_dimensions
from seesjax.errors import ModelError
from seesjax.inference.distance import distance_to_mle
from seesjax.problems.continuous.galerkin import fine_sieve
from seesjax.results.context import FitContext
from seesjax.results.record import Record
from seesjax.sieves import Sieve
from seesjax.solvers.compiling import compiled

# The exact equilibrium of a coupled model takes a dense solve, whose cost is cubic in this.
_MOST_UNKNOWNS_UNASKED = 3000


_distance_to_mle = compiled(distance_to_mle)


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
        step, found = _distance_to_mle(
            fit.model, fit.data, record.solution, fit.options, fit.sampling.weights, _sieve(fit)
        )
    except ModelError as error:
        return Distance(None, str(error))
    if not (found and np.isfinite(step).all()):
        reason = "near the estimate, no exact equilibrium with a concave likelihood was found."
        if record.kind == "continuous":
            reason = (
                "near the estimate, no finer sieve gave an accurate equilibrium with a concave "
                "likelihood. Refit with a larger sieve and see whether the estimates move."
            )
        return Distance(None, reason, alarming=True)
    return Distance(np.asarray(step).tolist())


def too_costly(record: Record, fit: FitContext | None) -> Distance | None:
    """What stands in for the distance where it should be computed only on request."""
    p = record.solution.fitted.p
    unknowns = p.size
    if fit is not None and isinstance(fit.model, ContinuousModel):
        unknowns = p[0].size * fine_sieve(fit.model, _sieve(fit)).count(state_dimensions(fit.model))
    if record.kind == "separable" or unknowns <= _MOST_UNKNOWNS_UNASKED:
        return None
    return Distance(
        None,
        f"it was skipped, as the exact equilibrium has {unknowns:,} unknowns. "
        "Call `distance_to_mle()` on the fresh fit to compute it.",
    )


def _sieve(fit: FitContext) -> Sieve | None:
    """The fit's sieve, where the check depends on it. Other models share one compiled check."""
    continuous = isinstance(fit.model, ContinuousModel)
    return getattr(fit.estimator, "sieve", None) if continuous else None
