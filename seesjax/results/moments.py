"""What a result says about its moments: the objective, Hansen's test, and how to resample."""

import dataclasses

import numpy as np
import pandas as pd

from seesjax.errors import ModelError
from seesjax.io.table import Table
from seesjax.model.moments import MomentFit, Weighting
from seesjax.model.options import Options
from seesjax.results.functions import ChiSquaredTest
from seesjax.results.record import Record


def objective(record: Record) -> float | None:
    """N · g'Wg, or None for a likelihood."""
    fit = record.solution.moments
    return None if fit is None else float(fit.objective)


def j_test(record: Record) -> ChiSquaredTest:
    """Hansen's test that the moments beyond those that identify θ hold too."""
    fit = _fit_of(record, "The J test")
    if (reason := _no_test(record, fit)) is not None:
        raise ValueError(f"There is no J test: {reason}")
    moving = _moving(record)
    statistic = fit.objective
    if not fit.two_step:
        # The efficient objective, minimised over the linearised moments, needs no second search.
        root = fit.to_efficient[0]
        mean, slopes = root @ (fit.root @ fit.mean), root @ fit.weighted[1][:, moving]
        basis, _ = np.linalg.qr(slopes)
        statistic = fit.count * np.sum((mean - basis @ (basis.T @ mean)) ** 2)
    notes = [f"{name} is on a bound, and counts as fixed." for name in record.on_bound]
    if fit.calibrated:
        notes.append("WARNING: the test takes what the model calibrates as known.")
    df = len(fit.mean) - len(moving)
    return ChiSquaredTest("Hansen's J test", float(statistic), df, tuple(notes))


def table(record: Record) -> Table:
    """Observed and fitted moments."""
    fit = _fit_of(record, "A table of moments")
    observed = np.zeros_like(fit.mean) if fit.observed is None else fit.observed
    fitted = fit.mean if fit.observed is None else observed - fit.mean
    columns = {"observed": observed, "fitted": fitted, "difference": fitted - observed}
    note = "The standard error is that of the difference, were θ known."
    return Table(columns | {"std_error": _errors(fit)}, _names(record), notes=[note])


def sensitivity(record: Record, scaled: bool) -> Table:
    """−(G'WG)⁻¹G'W, with a row for each moment."""
    fit, moving = _fit_of(record, "Sensitivity"), _moving(record)
    whitened = fit.weighted[1][:, moving]
    sizes = np.linalg.norm(whitened, axis=0)
    effects = -(np.linalg.pinv(whitened / sizes) @ fit.root).T / sizes
    unit = "by 1"
    if scaled:
        effects, unit = (
            effects * _errors(fit)[:, None] / record.std_errors[moving],
            "by one of its own",
        )
    columns = pd.Index([record.names[j] for j in moving], name="parameter")
    note = (
        f"The change in each estimate{', in standard errors,' * scaled} as a moment rises {unit}."
    )
    return Table(effects, _names(record), columns, notes=[note])


def _fit_of(record: Record, purpose: str) -> MomentFit:
    if (fit := record.solution.moments) is None:
        raise ModelError(f"{purpose} needs `moments`, and {record.model} writes `loglik`.")
    record.require_converged(purpose)
    return fit


def _names(record: Record) -> pd.Index:
    assert record.solution.moments is not None
    return pd.Index(record.moment_names or range(len(record.solution.moments.mean)), name="moment")


def _errors(fit: MomentFit) -> np.ndarray:
    return np.sqrt(np.diagonal(fit.spread) / fit.count)


def facts(record: Record) -> list[str]:
    """A summary's lines in place of the log-likelihood; none for a likelihood."""
    fit = record.solution.moments
    if fit is None:
        return []
    steps = record.weighting or ("two-step" if fit.two_step else "one-step")
    count = f"{len(fit.mean)} {'simulated ' * (fit.observed is not None)}moments"
    lines = [f"GMM objective: {float(fit.objective):.6g} ({count}, {steps})"]
    if record.converged and _no_test(record, fit) is None:
        lines += repr(j_test(record)).splitlines()
    return lines


def recentred(record: Record, options: Options) -> Options:
    """A bootstrap's options, under which the moments hold in the sample at the estimate.

    The recentring is Hall and Horowitz's (1996). A two-step fit's last weights are held, as their
    noise is of a lower order than the estimate's.
    """
    fit = record.solution.moments
    if fit is None or options.weighting is None:
        return options
    root = fit.root if options.weighting.two_step else None
    weighting = Weighting(np.asarray(False), options.weighting.matrix, fit.mean, root=root)
    return dataclasses.replace(options, weighting=weighting)


def _moving(record: Record) -> list[int]:
    held = {*record.fixed, *record.on_bound}
    return [j for j, name in enumerate(record.names) if name not in held]


def _no_test(record: Record, fit: MomentFit) -> str | None:
    if len(fit.mean) <= len(_moving(record)):
        return "the model is just identified, with as many moments as free parameters."
    if not fit.to_efficient[1]:
        return "the moments' variance is singular, as with fewer clusters than moments."
    return None
