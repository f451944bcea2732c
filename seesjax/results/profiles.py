"""Profile-likelihood intervals: the values of a parameter that a likelihood-ratio test accepts."""

import dataclasses
import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from seesjax.errors import ConvergenceWarning
from seesjax.fitting.scheduler import settle
from seesjax.io.table import Table
from seesjax.model.options import COV_TYPES
from seesjax.model.parameters import spread
from seesjax.results.context import FitContext
from seesjax.results.intervals import require_level
from seesjax.results.peaks import LOGLIK_SLACK, exact_peak, require_likelihood
from seesjax.results.record import Record

# In the root of the statistic, and so about in standard errors.
_TOLERANCE = 2e-3
_MOST_FITS = 40
_MOST_FAILURES = 8
# In first steps. A likelihood that has not fallen by then is taken never to.
_FARTHEST = 1e6
# Multiples of a limit's distance.
_PROBES = (2, 4)
_MOST_PEAKS = 5


class Refit(NamedTuple):
    """A fit with one parameter held `distance` from its estimate, and the root of its statistic."""

    distance: float
    root: float
    theta: np.ndarray


Evaluate = Callable[[float, np.ndarray], Refit | None]


def profile_intervals(
    record: Record, fit: FitContext, names: str | Sequence[str] | None, level: float
) -> Table:
    """Each limit is found by refitting with the parameter held, outwards from the estimate."""
    require_likelihood(record, "A profile interval")
    require_level(level)
    chosen = _chosen(record, names)
    profile = _Profile(record, fit)
    critical = statistics.NormalDist().inv_cdf((1 + level) / 2)
    positions = [record.names.index(name) for name in chosen]
    limits = np.array([[profile.limit(j, side, critical) for side in (-1, 1)] for j in positions])

    doubts = []
    if lost := [name for name, pair in zip(chosen, limits, strict=True) if np.isnan(pair).any()]:
        doubts.append(
            f"A limit of {', '.join(lost)} is NaN, as the fits on the way to it did not converge."
        )
    if profile.gain > LOGLIK_SLACK:
        better = dict(zip(record.names, profile.best.round(6).tolist(), strict=True))
        doubts.append(
            f"The log-likelihood is higher by {profile.gain:.3g} elsewhere, so the estimate is "
            f"only a local maximum, and these intervals are too wide. Refit with start={better}."
        )
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    scaled = f", scaled to the {record.cov_type} covariance" if profile.is_scaled else ""
    notes = [f"WARNING: {doubt}" for doubt in doubts]
    notes.append(f"{100 * level:g}% profile-likelihood intervals{scaled}.")
    columns = {"estimate": record.theta[positions], "lower": limits[:, 0], "upper": limits[:, 1]}
    return Table(columns, pd.Index(chosen, name="parameter"), notes=notes)


def farthest(
    at: Evaluate, estimate: np.ndarray, direction: np.ndarray, first: float, room: float, z: float
) -> float:
    """The last distance at which the root rises to `z`, `room` if it never does, or else NaN.

    `at(distance, start)` is None if the fit fails. θ starts along `direction`. Where equilibria
    branch, a narrow peak can stand on a broad one, so a crossing is probed from beyond.
    """
    inside = Refit(0.0, 0.0, estimate)
    for _ in range(_MOST_PEAKS):
        limit, inside = _crossing(at, inside, direction, max(first, 2 * inside.distance), room, z)
        reach = inside.distance if math.isnan(limit) else limit
        further = [each * reach for each in _PROBES if 0 < each * reach < room]
        probes = (at(distance, estimate + distance * direction) for distance in further)
        accepted = next((point for point in probes if point and point.root < z), None)
        if accepted is None:
            return limit
        inside = accepted
    return math.nan


def _crossing(
    at: Evaluate, inside: Refit, direction: np.ndarray, first: float, room: float, z: float
) -> tuple[float, Refit]:
    """The next crossing beyond `inside`, and the last point accepted.

    The root is nearly linear in the distance, so secant steps take two or three fits.
    """
    last, outside, distance, failures = inside, None, first, 0
    for _ in range(_MOST_FITS):
        distance = min(distance, room)
        point = at(distance, inside.theta + (distance - inside.distance) * direction)
        if point is None:
            failures += 1
            if failures > _MOST_FAILURES:
                break
            distance = (inside.distance + distance) / 2
            continue
        if abs(point.root - z) < _TOLERANCE:
            return distance, inside
        slope = (point.root - last.root) / (distance - last.distance)
        following = distance + (z - point.root) / slope if slope > 0 else math.inf
        if point.root > z:
            outside = point
        elif distance == room or distance > _FARTHEST * first:
            return room, point
        else:
            direction = (point.theta - inside.theta) / (distance - inside.distance)
            inside = point
        if outside is None:
            distance = min(following, 4 * distance)
        elif (width := outside.distance - inside.distance) < _TOLERANCE * inside.distance / 4:
            # The profile jumps here, as where an equilibrium ceases to exist.
            return outside.distance, inside
        else:
            # A secant step that does not halve the miss gives way to bisection.
            halved = abs(point.root - z) < abs(last.root - z) / 2
            within = inside.distance < following < outside.distance
            distance = following if halved and within else inside.distance + width / 2
        last = point
    return math.nan, inside


class _Profile:
    """Refits of one result. `gain` is the most by which any beat it, which it did at `best`."""

    def __init__(self, record: Record, fit: FitContext) -> None:
        self._record, self._fit = record, fit
        self._options = dataclasses.replace(
            fit.options,
            start=record.theta,
            cov_type=np.asarray(COV_TYPES.index("hessian")),
            starts=1,
        )
        self._peak = exact_peak(record, fit)
        if math.isnan(self._peak):
            raise ValueError(
                "A profile interval needs the exact likelihood at its peak, which this fit does "
                "not come near. Refit with the default sieve, or with MLE()."
            )
        self.gain, self.best = 0.0, record.theta
        self.is_scaled = record.cov_type in ("robust", "cluster")
        self._cov = record.cov
        if self.is_scaled:
            self._cov = np.asarray(fit.refit(self._options).cov)

    def limit(self, j: int, side: int, critical: float) -> float:
        """The lower limit of parameter `j` if `side` is −1, and the upper if it is 1."""
        record, options = self._record, self._options
        estimate, error = record.theta[j], record.std_errors[j]
        bound = options.upper[j] if side > 0 else options.lower[j]
        room = abs(bound - estimate)
        # With one restriction the statistic is χ² times this ratio of variances (Rao and Scott).
        scale = record.cov[j, j] / self._cov[j, j] if self.is_scaled else 1.0
        if room == 0 or not options.free[j]:
            return estimate
        if not scale > 0:
            return math.nan

        def at(distance: float, start: np.ndarray) -> Refit | None:
            start = np.clip(start, options.lower, options.upper)
            start[j] = bound if distance == room else estimate + side * distance
            best = None
            # A value that the answering attempt rejects is put to the estimator's first as well.
            for place in dict.fromkeys([self._fit.answer.place, 0]):
                fall, theta = self._fall(j, np.where(options.free, start, record.theta), place)
                root = math.sqrt(2 * max(fall, 0.0) / scale)
                if root < (best.root if best else math.inf):
                    best = Refit(distance, root, theta)
                if root < critical - _TOLERANCE:
                    break
            return best

        # On a bound there is no standard error to set the first step.
        first = critical * error if error > 0 else 1e-2 * (1 + abs(estimate))
        direction = side * np.nan_to_num(self._cov[j] / self._cov[j, j])
        distance = farthest(at, record.theta, direction, first, room, critical)
        return bound if distance == room else estimate + side * distance

    def _fall(self, j: int, start: np.ndarray, place: int) -> tuple[float, np.ndarray]:
        """How far the peak falls with parameter `j` held at its start, or NaN; and θ there."""
        free = self._options.free & (np.arange(len(start)) != j)
        options = dataclasses.replace(self._options, start=start, free=free)
        fit = dataclasses.replace(self._fit, options=options)
        answer = settle(task := fit.task, place)
        solution, attempt = answer.solution, task.remedies[answer.place].attempt
        theta = np.asarray(solution.theta)
        # A model that relabels its parameters, as by ordering types, may have moved the held one.
        if not (solution.converged and theta[j] == start[j]):
            return math.nan, theta
        record = dataclasses.replace(self._record, solution=solution)
        fall = self._peak - exact_peak(
            record, dataclasses.replace(fit, answer=answer, attempt=attempt)
        )
        if -fall > self.gain:
            self.gain, self.best = -fall, theta
        return fall, theta


def _chosen(record: Record, names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        names = [name for name in record.names if name not in record.fixed]
    asked = [names] if isinstance(names, str) else list(names)
    if not asked:
        raise ValueError("A profile interval needs at least one parameter.")
    return [each for name in asked for each in spread({name: 0}, record.names, "names")]
