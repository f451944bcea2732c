"""Why a fit failed, with the parameters that are to blame."""

import numpy as np

from seesjax.estimators.refined import AT_RESOLUTION
from seesjax.kinds.registry import KINDS_BY_NAME
from seesjax.results.record import Record
from seesjax.status import Status

# A search closes in on a bound tenfold at each step, so one that runs there ends nearer than this.
_AT_BOUND = 1e-6
_CULPRITS = {Status.UNIDENTIFIED: "It is flat in", Status.SEPARATION: "Growing without limit:"}
_IF_REFINED = (
    "The model has no finer resolution that a fit can afford. Try a smaller model, or hold `fixed` "
    "what the data say little about, such as correlations."
)


def explain(record: Record) -> str:
    """The status with its advice, and whatever the numbers say of the cause."""
    solution, sentences = record.solution, [str(record.status)]
    if record.status is Status.SIEVE_TOO_COARSE:
        refined = AT_RESOLUTION in (record.attempt or "")
        sentences.append(_IF_REFINED if refined else KINDS_BY_NAME[record.kind].if_too_coarse)
    if record.status in _CULPRITS and np.any(solution.culprits):
        names = np.array(record.names)[np.asarray(solution.culprits)]
        sentences.append(f"{_CULPRITS[record.status]} {', '.join(names)}.")
    if record.status is Status.NOT_FINITE and solution.loglik == -np.inf:
        sentences.append(
            "Some observation has likelihood 0 there. If the support moves with θ, as with a wage "
            "below the reservation wage, add measurement error or censor the extremes."
        )
    for name, value, edges in zip(record.names, record.theta, record.edges, strict=True):
        reached = [edge for edge in edges if abs(value - edge) <= _AT_BOUND * max(1, abs(edge))]
        if reached and name not in record.fixed:
            sentences.append(f"{name} ran to its bound of {reached[0]:g}.")
    return " ".join(sentences)
