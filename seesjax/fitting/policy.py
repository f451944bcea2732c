"""Walk an estimator's remedies on the host, so that each is compiled only when it is needed."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from seesjax.estimators.base import Estimator
from seesjax.fitting.drivers import Task
from seesjax.model.solution import Solution
from seesjax.status import VOID, Status

# In standard errors. A bias of the first size cannot be seen in a study, and one of the second
# lowers the coverage of a 95% interval to 94.9%.
CLOSE, FAR = 0.02, 0.1
# No other start or sieve changes these.
_FINAL = (
    Status.TOO_MANY_TYPES,
    Status.BAD_DRAW,
    Status.CYCLE,
    Status.DIVERGED,
    Status.SINGULAR_MOMENTS,
)


class Verdict(NamedTuple):
    """What the walk needs to know of an attempt.

    `gap` is the distance to the reference: 0 if unchecked, and infinite if none was found.
    `exact_loglik` is the reference's ℓ, or NaN.
    """

    status: Any
    theta: Any
    gap: Any
    exact_loglik: Any

    @staticmethod
    def of(solution: Solution) -> "Verdict":
        """This works on the host and in compiled code alike."""
        check = solution.check
        if check is None:
            return Verdict(solution.status, solution.theta, 0.0, np.nan)
        # A moment criterion is weighted anew in each attempt, so its levels do not compare.
        level = check.loglik if solution.moments is None else np.nan
        return Verdict(solution.status, solution.theta, check.gap, level)

    @property
    def settled(self) -> Any:
        return (self.status == Status.CONVERGED) & (self.gap < np.inf)

    @property
    def stands(self) -> Any:
        """Whether no remedy is called for."""
        return (self.settled & (self.gap <= CLOSE)) | np.isin(self.status, _FINAL)

    @property
    def final_status(self) -> Any:
        """The status, once the remedies have run out."""
        unconfirmed = (self.status == Status.CONVERGED) & (self.gap > FAR)
        return np.where(unconfirmed, Status.SIEVE_TOO_COARSE, self.status)


class Answer(NamedTuple):
    """The best attempt. `number` counts those run before it, and `place` is its place in the list.

    `solution` is None where the first attempt was run elsewhere, and stands.
    """

    solution: Any
    verdict: Verdict
    number: int = 0
    place: int = 0
    label: str = ""


def attempt_at(task: Task, place: int) -> Estimator:
    remedies = task.estimator._remedies(task.model, task.data)
    return next(itertools.islice(remedies, place, None)).attempt


def settle(task: Task, place: int = 0) -> Answer:
    """Attempt, check and escalate, from this `place` in the estimator's list."""
    attempt = attempt_at(task, place)
    solution = task.run(attempt, task.options.start)
    answer = escalate(task, Answer(solution, Verdict.of(solution), 0, place, attempt.label))
    status = np.asarray(answer.verdict.final_status)
    return answer._replace(solution=dataclasses.replace(answer.solution, status=status))


def escalate(task: Task, best: Answer) -> Answer:
    """Try each remedy that suits the best verdict so far, until one stands."""
    if best.verdict.stands:
        return best
    given = np.asarray(task.options.start)
    own = np.where(task.options.free, np.nan, given)
    has_own = not np.array_equal(given, own, equal_nan=True)
    remedies = list(enumerate(task.estimator._remedies(task.model, task.data)))[best.place :]
    tries = list(itertools.product(remedies, (False, True)))[1:]
    number, highest = 0, _evidence(best.verdict)
    for (place, remedy), from_own in tries:
        settled = best.verdict.settled
        if best.verdict.stands:
            break
        if not (remedy.mends_distance if settled else remedy.mends_failure):
            continue
        if from_own and (settled or not has_own):
            continue
        start = own if from_own else given
        start = best.verdict.theta if settled and not remedy.afresh else start
        solution, number = task.run(remedy.attempt, start), number + 1
        verdict = Verdict.of(solution)
        # A maximum below a point that a failed attempt reached is on the wrong branch.
        beaten = np.fmax(verdict.exact_loglik, solution.loglik) < highest - 1
        if _is_better(verdict, best.verdict) and not (verdict.settled and beaten):
            label = remedy.attempt.label + (", from the model's own start" if from_own else "")
            best = Answer(solution, verdict, number, place, label)
        elif remedy.noisy and settled and verdict.settled and best.verdict.gap <= FAR:
            break
        highest = np.fmax(highest, _evidence(verdict))
    return best


def _evidence(verdict: Verdict) -> Any:
    return np.nan if verdict.settled else verdict.exact_loglik


def _is_better(later: Verdict, earlier: Verdict) -> bool:
    if later.status == Status.CONVERGED:
        return bool(earlier.status != Status.CONVERGED or later.gap < earlier.gap)
    # Later attempts are the more exact, so theirs is the failure to report.
    has_numbers = later.status not in VOID or earlier.status in VOID
    return bool(not earlier.settled and has_numbers)
