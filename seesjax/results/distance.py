"""The distance from an estimate to the exact MLE, or the reason why there is none."""

import dataclasses

import numpy as np

from seesjax.errors import ModelError
from seesjax.inference.distance import distance_to_mle
from seesjax.results.context import FitContext
from seesjax.results.record import Record
from seesjax.solvers.compiling import compiled

# The exact equilibrium of a finite model takes a dense solve, whose cost is cubic in this.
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
    if record.kind == "continuous":
        return Distance(
            None,
            "a continuous state has no exact equilibrium to compare with. "
            "Refit with a larger sieve and see whether the estimates move.",
        )
    if not np.isfinite(record.theta).all():
        return Distance(None, "the fit gave no finite estimate.")
    try:
        step, found = _distance_to_mle(fit.model, fit.data, record.solution, fit.options)
    except ModelError as error:
        return Distance(None, str(error))
    if not (found and np.isfinite(step).all()):
        reason = "near the estimate, no exact equilibrium with a concave likelihood was found."
        return Distance(None, reason, alarming=True)
    return Distance(np.asarray(step).tolist())


def too_costly(record: Record) -> Distance | None:
    """What stands in for the distance where it should be computed only on request."""
    unknowns = record.solution.fitted.p.size
    if record.kind != "finite" or unknowns <= _MOST_UNKNOWNS_UNASKED:
        return None
    return Distance(
        None,
        f"it was skipped, as the exact equilibrium has {unknowns:,} unknowns. "
        "Call `distance_to_mle()` on the fresh fit to compute it.",
    )
