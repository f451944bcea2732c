"""What a result says and does about its units, weights and clusters."""

from typing import Any

import numpy as np

from seesjax.data.frame import Frame
from seesjax.data.survey import Survey
from seesjax.errors import DataError
from seesjax.model.criteria import UNIT
from seesjax.model.weights import Sampling
from seesjax.results.context import FitContext
from seesjax.results.record import Record

# Below this, even equal clusters give a 5% test a size of 6% or more: P(|t| > 1.96), 29 df.
_FEW_CLUSTERS = 30
_COVARIANCES = {
    "hessian": "from the Hessian",
    "opg": "from the outer product of scores",
    "robust": "robust",
    "cluster": "clustered",
}


def observations(record: Record) -> str:
    """The size of the sample, as a summary gives it."""
    if record.from_targets:
        return "none, as the moments are given"
    units = f" in {record.units:,} units" if record.units else ""
    weights = f", weighted by {record.weights}" if record.weights else ""
    return f"{record.nobs:,}{units}{weights}"


def covariance(record: Record) -> str:
    """The kind of standard errors, as a summary gives it."""
    counts = " by ".join(f"{count:,}" for count in _cluster_counts(record))
    return _COVARIANCES[record.cov_type] + (f", {counts} clusters" if counts else "")


def cautions(record: Record) -> list[str]:
    """Reasons to doubt the standard errors."""
    found = []
    groups, what = min(_cluster_counts(record), default=None), "clusters"
    if groups is None and record.cov_type in ("robust", "opg"):
        groups, what = record.units, "units"
    if groups is not None and groups < _FEW_CLUSTERS:
        found.append(
            f"with as few as {groups} {what}, these standard errors are unreliable, and often "
            "far too small."
        )
    ratios = record.solution.robust_ratios
    if ratios is not None and record.cov_type == "hessian" and np.any(ratios != 1):
        worst = np.abs(np.log(ratios)).argmax()
        found.append(
            "the Hessian and the scores disagree, so the likelihood may be misspecified: the "
            f"robust standard error of {record.names[worst]} is {ratios[worst]:.2g} times the one "
            'shown. Refit with cov_type="robust".'
        )
    if record.weights and record.cov_type in ("hessian", "opg"):
        found.append(
            f'cov_type="{record.cov_type}" does not allow for sampling weights. Use "robust".'
        )
    return found


def weights_of(fit: FitContext, frame: Frame) -> np.ndarray | None:
    """The weight of each row of `frame` in an average, or None if the rows count equally.

    New data give their own weights, in a column named as in the fit. Without it, they take the
    fit's if they have the same row labels.
    """
    design = fit.design
    named = [name for name in (design.weights, design.counts) if name is not None]
    if not named:
        return None
    if frame is not design.frame and all(name in frame for name in named):
        new = Survey(frame, weights=design.weights, counts=design.counts)
        return new.row_weights() * new.row_counts()
    return design.weights_by_label(frame.index)


def resampled_groups(fit: FitContext, cluster: Any) -> np.ndarray | None:
    """What the bootstrap draws: `cluster`, or the fit's clusters, or units, or None for rows."""
    sampling = fit.sampling
    if cluster is not None:
        sampling = Sampling.of(Survey.read(fit.model, _unchanged(fit), cluster=cluster), fit.data)
    if len(sampling.clusters) > 1:
        raise ValueError(
            "The bootstrap resamples clusters in one direction, not two. Name one in `cluster`."
        )
    if sampling.clusters:
        return sampling.clusters[0]
    return np.unique(fit.data[UNIT], return_inverse=True)[1] if UNIT in fit.data else None


def _unchanged(fit: FitContext) -> Frame:
    # The fit holds the user's own table, which may have been sorted in place since.
    frame = Frame(fit.frame.to_pandas())
    outcomes = fit.model.encode_outcomes(frame)
    if not all(np.array_equal(values, fit.data[name]) for name, values in outcomes.items()):
        raise DataError(
            "The data have changed since the fit, so `cluster` may not match its rows. Fit again."
        )
    return frame


def _cluster_counts(record: Record) -> list[int]:
    return [count for count in (record.clusters, record.second_clusters) if count]
