"""What a solver is, and the two ways to drive one."""

import abc
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
from jax import lax

from seesjax._jax.staging import stage
from seesjax.numerics.arrays import on_host, xp

State = TypeVar("State")


class Iteration(abc.ABC, Generic[State]):
    """A solver. Its state names the next `trial`, and it is told the result of that trial.

    It evaluates nothing itself, and knows nothing of how it is driven.
    """

    @abc.abstractmethod
    def init(self, trial: Any, blank: Any) -> State:
        """The state before the first trial. `blank` is shaped like a result, and means nothing."""

    @abc.abstractmethod
    def step(self, state: State, result: Any) -> State:
        """The next state, given the result of `state.trial`."""

    @abc.abstractmethod
    def terminate(self, state: State) -> Any:
        """Whether to stop."""


def drive(solver: Iteration[State], evaluate: Callable[[Any], Any], trial: Any) -> State:
    """The solver's last state: by a Python loop on the host, or else by one fused loop."""
    if on_host():
        result = evaluate(trial)
        state: Any = solver.step(solver.init(trial, result), result)
        while not solver.terminate(state):
            state = solver.step(state, evaluate(state.trial))
        return state
    trial = jax.tree.map(lambda x: xp.asarray(x, dtype=xp.result_type(x)), trial)
    evaluate, blank = stage(evaluate, trial)
    first: Any = solver.init(trial, blank)
    return lax.while_loop(
        lambda state: ~solver.terminate(state),
        lambda state: solver.step(state, evaluate(state.trial)),
        first,
    )
