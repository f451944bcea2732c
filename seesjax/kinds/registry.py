"""From a model to its kind, and so to its problem, its exact system and its equilibrium."""

from typing import Any

from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.continuous.kind import Continuous
from seesjax.kinds.finite.kind import Finite
from seesjax.kinds.kind import Kind
from seesjax.kinds.problem import Problem
from seesjax.kinds.sampled.kind import Sampled
from seesjax.kinds.separable.kind import Separable
from seesjax.kinds.system import System
from seesjax.model.base import Data, Model
from seesjax.model.continuous import ContinuousModel
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.finite import FiniteModel
from seesjax.model.sampled import SampledModel
from seesjax.model.separable import SeparableModel
from seesjax.numerics.arrays import xp
from seesjax.sieves import Basis, Observed, PenaltyPoints, Sieve

KINDS: dict[type[Model], type[Kind]] = {
    SeparableModel: Separable,
    FiniteModel: Finite,
    ContinuousModel: Continuous,
    SampledModel: Sampled,
}
KINDS_BY_NAME = {kind.name: kind for kind in KINDS.values()}


def kind_of(model: Model) -> Kind:
    if isinstance(model, FiniteModel) and not model.can_list_states():
        model = model.sieve_form()
    return next(kind(model) for base, kind in KINDS.items() if isinstance(model, base))


def calibrated(model: Model, data: Data, weights: Array) -> Model:
    """The model with what it estimates ahead of θ filled in."""
    return _calibrate(model, data, weights) if model.defines("calibrate") else model


@kernel
def _calibrate(model: Model, data: Data, weights: Array) -> Model:
    return model.calibrate(data, weights)


def problem_of(
    model: Model,
    data: Data,
    criterion: Criterion,
    theta: Array,
    sieve: Sieve | None = None,
    points: PenaltyPoints | None = None,
) -> Problem:
    """The SEES problem, on the model's own sieve and points unless others are given."""
    return kind_of(model).problem(data, criterion, theta, *_with_defaults(model, sieve, points))


def check_pairing(
    model: Model, data: Data, sieve: Sieve | None, points: PenaltyPoints | None
) -> None:
    """Refuse a sieve or points that do not suit the model, or would not fit in memory."""
    kind_of(model).check_pairing(data, *_with_defaults(model, sieve, points))


def system_of(model: Model, data: Data, criterion: Criterion | None = None) -> System:
    """The exact system. A finite model takes empty `data` when only Ψ is wanted."""
    return kind_of(model).system(data, unweighted(data) if criterion is None else criterion)


def equilibrium(
    model: Model, theta: Array, data: Data | None = None, guess: Array | None = None
) -> tuple[Any, Array]:
    """The p nearest `guess` as the model reads it, differentiable in θ, and whether it was found.

    A separable model gives p and a flag for each row of `data`.
    """
    kind = kind_of(model)
    solution, found = kind.equilibrium(xp.asarray(theta, dtype=float), data or {}, guess)
    return kind.readable(solution), found


def _with_defaults(
    model: Model, sieve: Sieve | None, points: PenaltyPoints | None
) -> tuple[Sieve, PenaltyPoints]:
    sieve = model.sieve() if sieve is None else sieve
    if points is None:
        points = model.penalty_points() if isinstance(sieve, Basis) else Observed()
    return sieve, points
