"""The policy: given the verdict on an attempt, what to try next.

`restarts` holds the half that repeats one attempt. Here the attempt itself changes, so the policy
runs on the host, and each remedy is compiled only if some sample needs it.
"""

import itertools
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from seesjax.estimators.base import Estimator, Remedy
from seesjax.estimators.orthogonal import Orthogonal
from seesjax.model.base import Data, Model
from seesjax.model.options import Options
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
    Status.NOT_UNIQUE,
    Status.WRONG_SOLUTION,
    Status.NOT_SMOOTH,
)


class Verdict(NamedTuple):
    """What the policy knows of an attempt, and all that a study keeps of it.

    `gap` is the distance to the reference: 0 if unchecked, and infinite if none was found.
    `exact_loglik` is the reference's ℓ, or NaN.
    """

    status: Any
    theta: Any
    std_errors: Any
    loglik: Any
    omega: Any
    gap: Any = 0.0
    exact_loglik: Any = np.nan

    @staticmethod
    def of(solution: Solution) -> "Verdict":
        """This works on the host and in compiled code alike."""
        check, omega = solution.check, np.nan if solution.omega is None else solution.omega
        plain = solution.status, solution.theta, solution.std_errors, solution.loglik, omega
        if check is None:
            return Verdict(*plain)
        # A moment criterion is weighted anew in each attempt, so its levels do not compare.
        return Verdict(*plain, check.gap, check.loglik if solution.moments is None else np.nan)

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


class Request(NamedTuple):
    """The attempt at this `place` in the estimator's list, from this start."""

    place: int
    start: np.ndarray


class Answer(NamedTuple):
    """An attempt's verdict, and its whole solution if that was kept.

    `number` counts the attempts before it, and `place` is its place in the estimator's list.
    """

    verdict: Verdict
    solution: Any = None
    number: int = 0
    place: int = 0
    from_own_start: bool = False


Walk = Generator[Request, Answer, Answer]
"""One sample's way through the remedies: it asks for attempts, and returns the best."""


def remedies_of(estimator: Estimator, model: Model, data: Data) -> list[Remedy]:
    """The estimator's attempts, and after an exact one the remedy for ill-scaled parameters."""
    remedies = list(estimator._remedies(model, data))
    last: Any = remedies[-1].attempt
    if last._is_exact and len(model.names) > 1:
        orthogonal = Orthogonal(max_steps=int(last.max_steps))
        remedies.append(Remedy(orthogonal, only_for=Status.UNIDENTIFIED))
    return remedies


def walk(remedies: Sequence[Remedy], options: Options, best: Answer) -> Walk:
    """Try each later remedy that suits the best verdict so far, until one stands."""
    given = np.asarray(options.start)
    own = np.where(options.free, np.nan, given)
    has_own = not np.array_equal(given, own, equal_nan=True)
    tries = list(itertools.product(range(best.place, len(remedies)), (False, True)))[1:]
    number, highest, latest = 0, _evidence(best.verdict), best.verdict
    for place, from_own in tries:
        remedy, settled = remedies[place], best.verdict.settled
        if best.verdict.stands:
            break
        if not (remedy.mends_distance if settled else remedy.mends_failure):
            continue
        if remedy.only_for is not None and best.verdict.status != remedy.only_for:
            continue
        if from_own and (settled or not has_own):
            continue
        start = own if from_own else given
        if settled and not remedy.afresh:
            # A noisy gap may favour a coarse attempt, though the finest is nearest the answer.
            start = (latest if remedy.noisy and latest.settled else best.verdict).theta
        found = yield Request(place, start)
        verdict = latest = found.verdict
        number += 1
        if remedy.only_for is not None and not verdict.settled:
            continue
        # A maximum below a point that an earlier attempt reached is on the wrong branch.
        reached = np.fmax(highest, best.verdict.exact_loglik) if remedy.blind else highest
        beaten = np.fmax(verdict.exact_loglik, verdict.loglik) < reached - 1
        if _is_better(verdict, best.verdict) and not (verdict.settled and beaten):
            best = found._replace(number=number, place=place, from_own_start=from_own)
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
    has_numbers = later.status not in VOID or earlier.status in VOID or later.status in _FINAL
    return bool(not earlier.settled and has_numbers)
