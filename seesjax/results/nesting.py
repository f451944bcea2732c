"""The likelihood-ratio test, and the checks that make it valid."""

import hashlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from seesjax.data.survey import count_rows
from seesjax.results.context import FitContext
from seesjax.results.functions import ChiSquaredTest
from seesjax.results.peaks import LOGLIK_SLACK, exact_peak, require_likelihood
from seesjax.results.record import Record
from seesjax.results.rows import evaluate

_USE_FIXED = "Fit the larger model twice, once with `fixed`."


class Candidate(NamedTuple):
    """One side of the test. `fit` is None for a loaded result."""

    record: Record
    fit: FitContext | None
    digests: dict[str, str]


def digests(fit: FitContext) -> dict[str, str]:
    """Hashes by which saved results recognise the same model, and the same data."""
    return {"model": _digest(fit.model), "data": _digest(fit.data)}


def likelihood_ratio(one: Candidate, other: Candidate) -> ChiSquaredTest:
    """Twice the gain in log-likelihood from the fit with fewer free parameters to the other."""
    small, large = sorted([one, other], key=lambda side: len(_free(side.record)))
    for record, _, _ in (small, large):
        require_likelihood(record, "A likelihood-ratio test")
        if record.weights:
            raise ValueError(
                "With sampling weights the likelihood ratio is not chi-squared. Use `wald_test`, "
                "or `profile_intervals`."
            )
    same_model = small.digests["model"] == large.digests["model"]
    if small.record.nobs != large.record.nobs or (same_model and small.digests != large.digests):
        raise ValueError(
            f"The fits used different data ({small.record.nobs:,} and {large.record.nobs:,} "
            "rows). A likelihood-ratio test needs the same rows, in the same order."
        )
    null = _embed(small.record, large.record)
    if not same_model:
        _require_same_likelihood(small, large, null)
    gain, notes = _gain(small, large)
    if gain < -LOGLIK_SLACK:
        raise ValueError(
            f"The restricted fit has the higher log-likelihood, by {-gain:.3g}, so the other is "
            "not at its maximum. Try wider `bounds`, several `starts` or a larger sieve."
        )
    df = len(_free(large.record)) - len(_free(small.record))
    notes += _caveats(small.record, large.record, null)
    return ChiSquaredTest("Likelihood-ratio test", max(2 * gain, 0.0), df, notes)


def _gain(small: Candidate, large: Candidate) -> tuple[float, tuple[str, ...]]:
    """The rise in the exact log-likelihood, or failing that in two sieves', with a warning."""
    gain = exact_peak(large.record, large.fit) - exact_peak(small.record, small.fit)
    if not math.isnan(gain):
        return gain, ()
    unknown = "a sieve fit is far from the MLE, or could not be checked against it"
    if not (small.record.sieved and large.record.sieved):
        raise ValueError(
            f"The log-likelihoods cannot be compared: one is exact, and {unknown}. "
            "Refit it with the default sieve, or with MLE()."
        )
    warning = f"WARNING: {unknown}, so the statistic holds the sieves' errors."
    return float(large.record.solution.loglik - small.record.solution.loglik), (warning,)


def _free(record: Record) -> set[str]:
    return set(record.names) - set(record.fixed)


def _embed(small: Record, large: Record) -> np.ndarray:
    """The restricted estimate as a point of the larger model. An absent parameter is 0."""
    values = dict(zip(small.names, small.theta, strict=True))
    null = np.array([values.get(name, 0.0) for name in large.names])
    held = [name in large.fixed for name in large.names]
    if not (_free(small) < _free(large) and np.array_equal(null[held], large.theta[held])):
        raise ValueError(
            "The fits are not nested: one must estimate all that the other does and more, and "
            f"both must hold the rest at the same values. {_USE_FIXED}"
        )
    return null


def _require_same_likelihood(small: Candidate, large: Candidate, null: np.ndarray) -> None:
    """Two models are nested only if they agree, row by row, at the restricted estimate."""
    if small.fit is None or large.fit is None:
        raise ValueError(
            "The fits are of different models, and a loaded result lacks the model that would "
            f"show them to be nested. {_USE_FIXED}"
        )
    n, guess = (
        count_rows(small.fit.data, small.record.nobs),
        np.asarray(small.record.solution.fitted.p),
    )
    ours = evaluate(small.fit, "loglik", small.record.theta, small.fit.data, n, guess)
    theirs = evaluate(large.fit, "loglik", null, large.fit.data, n, guess)
    if not np.allclose(ours.values, theirs.values, rtol=1e-6, atol=1e-6):
        raise ValueError(
            "The models are not nested, or were fitted to different data: with its extra "
            f"parameters at 0, the larger has another likelihood than the smaller. {_USE_FIXED}"
        )


def _caveats(small: Record, large: Record, null: np.ndarray) -> tuple[str, ...]:
    notes = []
    at_edge = {
        name for name, x, ends in zip(large.names, null, large.edges, strict=True) if x in ends
    }
    if bounded := (at_edge & _free(large)) | {*small.on_bound, *large.on_bound}:
        notes.append(
            f"WARNING: {', '.join(sorted(bounded))} lies on a bound, "
            "where the statistic is not chi-squared."
        )
    if {small.cov_type, large.cov_type} & {"robust", "cluster"}:
        notes.append(
            "WARNING: this test assumes a correct model and independent rows. "
            "`wald_test` uses the robust or clustered covariance."
        )
    return tuple(notes)


def _digest(tree: Any) -> str:
    digest = hashlib.sha256(eqx.tree_pformat(tree).encode())
    for leaf in filter(eqx.is_array, jax.tree.leaves(tree)):
        digest.update(np.asarray(leaf, dtype="<f8").tobytes())
    return digest.hexdigest()
