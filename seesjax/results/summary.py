"""The estimates, and what a reader needs in order to trust them or not."""

import numpy as np
import pandas as pd

from seesjax.fitting.policy import FAR
from seesjax.io.table import Table
from seesjax.results import clusters, moments
from seesjax.results.distance import Distance
from seesjax.results.failure import explain
from seesjax.results.history import optima_table
from seesjax.results.intervals import interval_table, require_level
from seesjax.results.record import Record


def summarise(record: Record, distance: Distance | None, level: float) -> Table:
    """Intervals if the fit converged, and otherwise only where it stopped."""
    require_level(level)
    index = pd.Index(record.names, name="parameter")
    title = record.title
    facts = _facts(record, distance)
    if not record.converged:
        alarm = f"WARNING: these values are not estimates. The fit ended with {explain(record)}"
        return Table({"last_value": record.theta}, index, title=title, notes=[alarm, *facts])
    warnings = [
        f"WARNING: {text}" for text in _warnings(record, distance) + clusters.cautions(record)
    ]
    warnings += [note for note in record.notes if note.startswith("WARNING")]
    facts.append(f"Standard errors: {clusters.covariance(record)}; {100 * level:g}% intervals")
    title += ", but see the warnings below" if warnings else ""
    return interval_table(index, record.theta, record.std_errors, level, title, warnings + facts)


def _facts(record: Record, distance: Distance | None) -> list[str]:
    solution = record.solution
    likelihood = "Log-likelihood" if record.efficient else "Pseudo-log-likelihood"
    facts = [
        f"Status: {record.status.name.lower()}",
        f"Observations: {clusters.observations(record)}",
        *(note for note in record.notes if not note.startswith("WARNING")),
        *(moments.facts(record) or [f"{likelihood}: {float(solution.loglik):.4f}"]),
        f"Gradient norm: {float(solution.gradient_norm):.1e} standard errors",
    ]
    if record.attempt is not None:
        facts.append(record.attempt)
    if solution.omega is not None:
        facts.append(f"Penalty weight omega (ω): {float(solution.omega):.3g}")
    if solution.penalty is not None:
        facts.append(f"Equilibrium penalty rho (ρ): {float(solution.penalty):.2e}")
    if solution.path is not None and np.any(solution.path.joint):
        facts.append("The joint algorithm took over from the nested one")
    if distance is not None:
        exact = "the MLE" if solution.moments is None else "exact GMM"
        facts.append(f"Distance to {exact}: {_describe(record, distance)}")
    if record.fixed:
        facts.append(f"Fixed, not estimated: {', '.join(record.fixed)}")
    if (optima := optima_table(record)) is not None:
        facts.append(f"Distinct optima: {len(optima)}; {optima.notes[0].rstrip('.')}")
    return facts


def _describe(record: Record, distance: Distance) -> str:
    if distance.step is None:
        return f"not available: {distance.reason}"
    sizes = np.abs(distance.step)
    where = f" at most, in {record.names[sizes.argmax()]}" if len(sizes) > 1 else ""
    return f"{sizes.max():.2g} standard errors{where}"


def _warnings(record: Record, distance: Distance | None) -> list[str]:
    warnings = []
    if distance is not None and distance.alarming:
        warnings.append("the estimate could not be checked against the MLE. Try a larger sieve.")
    elif distance is not None and distance.step and (gap := np.abs(distance.step).max()) > FAR:
        advice = (
            "The approximation matters: use a larger sieve, or a larger omega if you set it."
            if record.efficient
            else "This algorithm does not tend to the MLE: use the nested one, or a larger sieve."
        )
        warnings.append(f"the estimate is {gap:.2g} standard errors from the MLE. {advice}")
    if record.on_bound:
        warnings.append(
            f"on a bound, so without a standard error: {', '.join(record.on_bound)}. "
            "The other standard errors treat such a parameter as known."
        )
    if (optima := optima_table(record)) is not None and len(optima) > 1:
        warnings.append(
            f"the starts reached {len(optima)} distinct optima, and there may be a better one. "
            "See `optima`, and try more `starts`."
        )
    return warnings
