"""What an estimator is, and what it hands to inference."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from seesjax.compat import FormerEstimatorNames
from seesjax.errors import require_count
from seesjax.kinds.exact import Reference
from seesjax.kinds.scored import Point, Scored, follow
from seesjax.model.base import Data, Model, missing
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted, Path
from seesjax.numerics.box import Box
from seesjax.status import Status


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where an estimator ended, with the parts of its estimating equation.

    `terms` and `slopes` are as the criterion's `slopes` gives them, `levels(moves)` is the
    objective at θ plus each move, and `information` is minus its Hessian.
    For a true likelihood that is all. A pseudo-likelihood holds p still, so it adds
    either `jacobian` (minus the derivative of its score as p follows θ) with the `full_scores`
    of the true likelihood, or `corrected_scores` that carry the noise of a first stage.
    `if_flat` is the status if the likelihood proves flatter than the information says.
    `reference` is what an approximate estimate is to be checked against.
    """

    theta: Array
    status: Array
    loglik: Array
    distance: Array
    steps: Array
    information: Array
    terms: Array
    slopes: Array
    levels: Callable[[Array], Array]
    fitted: Fitted
    jacobian: Array | None = None
    full_scores: Array | None = None
    corrected_scores: Array | None = None
    omega: Array | None = None
    penalty: Array | None = None
    path: Path | None = None
    multipliers: Array | None = None
    if_flat: Status = Status.UNIDENTIFIED
    reference: Reference | None = None
    nearby: Any = None
    """Gives the terms and slopes at θ plus a move."""
    axes: tuple[Array, Array] | None = None
    """The origin and the basis of the coordinates that all this is in, if not the model's."""

    @staticmethod
    def at(
        scored: Scored, point: Point, follows: Array | None, respond: bool = False, **rest: Any
    ) -> "Optimum":
        """The optimum at a point, where β `follows` θ with these slopes."""
        terms, slopes, fitted = scored.measure(point, follows, respond)

        def nearby(move: Array) -> Any:
            assert follows is not None
            moved = Point(point.beta + follow(follows, move), point.theta + move)
            return scored.measure(moved, follows, respond)[:2]

        return Optimum(
            point.theta,
            loglik=scored.criterion.total(terms),
            terms=terms,
            slopes=slopes,
            levels=functools.partial(scored.levels, point, follows, respond),
            fitted=fitted,
            nearby=nearby,
            **rest,
        )


class Remedy(NamedTuple):
    """A further attempt, and whether it can mend a failure, or a distance from the reference.

    It starts from the best estimate so far, unless it is to start `afresh`. The check of a `noisy`
    one reads sampled states, so its gap stops falling at some size of sieve.
    """

    attempt: "Estimator"
    mends_failure: bool = True
    mends_distance: bool = True
    afresh: bool = False
    noisy: bool = False
    blind: bool = False
    """Whether it finds its equilibrium without the data, where an earlier attempt used them."""
    only_for: Status | None = None
    """The one failure that it may mend. Unless it does, that verdict stands."""


class Estimator(eqx.Module, FormerEstimatorNames):
    """A way to estimate θ."""

    @property
    def _is_exact(self) -> bool:
        """Whether it needs only the model's exact equations."""
        return False

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """A short description for summaries."""

    @property
    @abc.abstractmethod
    def efficient(self) -> bool:
        """Whether it maximises the true likelihood, so that likelihood-ratio tests hold."""

    @abc.abstractmethod
    def check(self, model: Model, data: Data) -> None:
        """Raise `ModelError`, naming what is missing, if the model cannot support this."""

    @abc.abstractmethod
    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        """Estimate θ, on the host or in a traced program."""

    def _remedies(self, model: Model, data: Data) -> Iterator[Remedy]:
        """What a fit tries, in order. The first is always run, and the rest only if needed."""
        yield Remedy(self)

    def _hurried(self, steps: int) -> "Estimator":
        """One that gives the same answer, or else fails after about this many steps; or itself."""
        return self

    def _in_one_program(self, model: Model, data: Data) -> list["Estimator"]:
        """What `estimate` tries, in order. In one program, their results must share a shape."""
        return [self]


def best_response_form(model: Model, estimator: Estimator) -> Model:
    """The model as a pseudo-likelihood needs it."""
    form = model.policy_form()
    if not form.defines("psi"):
        raise missing(model, "psi", estimator.label)
    return form


def step_limit(max_steps: int) -> np.ndarray:
    """The checked limit, as data, so that a new one compiles nothing."""
    require_count(max_steps, 1, "max_steps")
    return np.asarray(max_steps, dtype=np.int64)
