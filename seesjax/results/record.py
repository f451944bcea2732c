"""The numbers and labels of a fit: all that a result keeps when its model is gone."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from seesjax.kinds.registry import kind_of
from seesjax.model.moments import MomentFit
from seesjax.model.simulated import TARGETS, is_simulated, names_of
from seesjax.model.solution import Check, Fitted, Path, Solution, Starts
from seesjax.results.context import FitContext
from seesjax.status import Status

_PARTS = {"fitted": Fitted, "path": Path, "starts": Starts, "check": Check, "moments": MomentFit}


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A solution with NumPy leaves, and JSON-able labels. Saved files hold these field names.

    `kind` is "separable", "finite" or "continuous". `sieved` says that the estimate rests on a
    sieve. `edges` holds each parameter's finite bounds. `second_clusters` counts the second
    direction of two-way clusters, and `weights` names the column of sampling weights.
    `attempt` says what gave the answer, where the estimator's name does not. `notes` are
    further lines of the summary, of which a warning begins with "WARNING: ".
    """

    solution: Solution
    names: list[str]
    fixed: list[str]
    edges: list[list[float]]
    nobs: int
    model: str
    kind: str
    estimator: str
    efficient: bool
    sieved: bool
    cov_type: str
    clusters: int | None
    second_clusters: int | None = None
    units: int | None = None
    weights: str | None = None
    attempt: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    moment_names: list[str] | None = None
    weighting: str | None = None
    """The weights of the moments, unless they were one-step or two-step."""

    @staticmethod
    def from_fit(fit: FitContext, solution: Solution) -> "Record":
        model, options = fit.model, fit.options
        limits = zip(options.lower.tolist(), options.upper.tolist(), strict=True)
        label = fit.attempt.label + ", from the model's own start" * fit.answer.from_own_start
        clusters = [*fit.sampling.cluster_counts, None, None]
        return Record(
            solution=solution,
            names=list(model.names),
            fixed=[name for name, free in zip(model.names, options.free, strict=True) if not free],
            edges=[[edge for edge in pair if abs(edge) < np.inf] for pair in limits],
            nobs=0 if TARGETS in fit.data else fit.design.count_observations(),
            model=type(model).__name__,
            kind=kind_of(model).name,
            estimator=fit.estimator.label,
            efficient=bool(fit.estimator.efficient),
            sieved=solution.penalty is not None or solution.check is not None,
            cov_type=fit.cov_type,
            clusters=clusters[0],
            second_clusters=clusters[1],
            units=fit.design.count_units(),
            weights=None if fit.design.weights is None else str(fit.design.weights),
            attempt=None
            if label == fit.estimator.label
            else f"Attempt {fit.answer.number + 1}: {label}",
            notes=list(fit.frame.notes),
            moment_names=moment_names(fit),
            weighting=options.weighting.label(is_simulated(model)) if options.weighting else None,
        )

    @staticmethod
    def from_archive(labels: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Record":
        fields: dict[str, Any] = {name: x for name, x in arrays.items() if "/" not in name}
        for part, build in _PARTS.items():
            prefix = f"{part}/"
            inner = {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}
            fields[part] = build(**inner) if inner else None
        return Record(Solution(**fields), **labels)

    def to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The labels, and the solution's arrays under names such as "path/theta"."""
        labels, fields = _fields(self), _fields(self.solution)
        del labels["solution"]
        for part in _PARTS:
            if fields[part] is not None:
                fields |= {f"{part}/{name}": x for name, x in _fields(fields.pop(part)).items()}
        return labels, {name: np.asarray(x) for name, x in fields.items() if x is not None}

    @property
    def theta(self) -> np.ndarray:
        return np.array(self.solution.theta)

    @property
    def cov(self) -> np.ndarray:
        return np.array(self.solution.cov)

    @property
    def std_errors(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(self.cov))

    @property
    def status(self) -> Status:
        return Status(int(self.solution.status))

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def on_bound(self) -> list[str]:
        flags = zip(self.names, np.asarray(self.solution.on_bound), strict=True)
        return [name for name, flag in flags if flag and name not in self.fixed]

    @property
    def from_targets(self) -> bool:
        return self.nobs == 0

    @property
    def title(self) -> str:
        outcome = "converged" if self.converged else f"FAILED ({self.status.name.lower()})"
        return f"{self.model} by {self.estimator}: {outcome}"

    def require_converged(self, purpose: str) -> None:
        """Refuse to build on numbers that are not estimates."""
        if not self.converged:
            raise ValueError(
                f"{purpose} needs a converged fit, and this {self.estimator} fit ended with "
                f"{self.status}"
            )


def moment_names(fit: FitContext) -> list[str] | None:
    if TARGETS in fit.data:
        return list(map(str, fit.frame.attrs["names"] or ())) or None
    names = names_of(fit.model, fit.data) if is_simulated(fit.model) else None
    return None if names is None else list(names)


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
