"""Run one attempt: step by step from the host, or as one fused program once that would pay.

The host driver compiles only a few kernels, so a first fit is quick, Ctrl-C stops it, and its
progress can be shown. The fused one takes longer to compile, and saves the host's work in a step.
"""

import collections
import dataclasses
import functools
import threading
from typing import Any

import jax
import numpy as np

from seesjax._jax.compiling import compiled
from seesjax._jax.forms import Parts
from seesjax._jax.kernels import Usage, counting_calls
from seesjax.console import show_progress
from seesjax.estimators.base import Estimator, Remedy
from seesjax.fitting.padding import Padded, padded
from seesjax.fitting.policy import remedies_of
from seesjax.fitting.pure import completed, run
from seesjax.kinds.solvable import MOST_DENSE
from seesjax.kinds.validation import identity
from seesjax.model.base import Data, Model
from seesjax.model.markets import BATCHES, MEMBERS
from seesjax.model.options import Options
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling
from seesjax.status import Status

# Seconds on a usual processor. The choice rests on counts and not on a clock, so that a script
# gives the same digits on every run.
_PER_CALL, _PER_OPERATION = 5e-4, {True: 4e-10, False: 1.5e-9}
_TO_FUSE, _TO_FUSE_EACH_EQUATION = 1.5, 3e-3
# A longer attempt gains little by being fused, and could then not be interrupted.
_LONGEST_FUSED = 1.0
_MOST_KEPT = 512

_fused = compiled(run)
_spent: collections.OrderedDict[Any, float] = collections.OrderedDict()
"""For each kind of attempt: what its runs have cost, as a share of the cost of fusing it."""
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Task:
    """One estimation."""

    model: Model
    data: Data
    estimator: Estimator
    options: Options
    sampling: Sampling

    @functools.cached_property
    def remedies(self) -> list[Remedy]:
        return remedies_of(self.estimator, self.model, self.data)

    def run(self, attempt: Estimator, start: np.ndarray) -> Solution:
        show_progress(attempt=attempt.label, omega=None, step=0)
        given = padded(self.model, self.data, attempt)
        solution = self._run(given, attempt, start)
        # With its own Jacobian, each market has its own safeguards too.
        if (
            BATCHES in given.data
            and solution.status == Status.NO_EQUILIBRIUM
            and self.data[MEMBERS].shape[1] <= MOST_DENSE
        ):
            return self._run(padded(self.model, self.data, attempt, whole=True), attempt, start)
        return solution

    def _run(self, given: Padded, attempt: Estimator, start: Any) -> Solution:
        if BATCHES in given.data and self.model._market_arrays is None:
            start = completed(start, self.model, self.data, self.sampling.weights)
        options, trim = dataclasses.replace(self.options, start=start), given.trim
        arguments = self.model, given.data, attempt, options, given.sampling(self.sampling)
        key = Parts().describe(arguments), identity(self.model, self.data)
        if _spent.get(key, 0.0) >= 1:
            return trim(jax.tree.map(np.asarray, _fused(*arguments)))
        with counting_calls() as usage, np.errstate(all="ignore"):
            solution = run(*arguments)
        with _lock:
            _spent[key] = _spent.pop(key, 0.0) + bool(solution.converged) * _share_of_fusing(usage)
            if len(_spent) > _MOST_KEPT:
                _spent.popitem(last=False)
        return trim(jax.tree.map(np.asarray, solution))


def _share_of_fusing(usage: Usage) -> float:
    seconds, price = 0.0, _TO_FUSE
    for code, calls in usage.calls.items():
        length, work = code.size
        seconds += calls * (_PER_CALL + _PER_OPERATION[code.optimised] * work)
        price += _TO_FUSE_EACH_EQUATION * length
    return seconds / price if seconds < _LONGEST_FUSED else 0.0
