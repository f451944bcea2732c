"""Models whose equilibrium is a function of a continuous state."""

import abc
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.errors import DataError, ModelError
from seesjax.model.base import Data, Model, Row, by_element, default, missing
from seesjax.model.function import Function as Function
from seesjax.model.parameters import Theta
from seesjax.sieves import BSpline, Chebyshev, Halton, PenaltyPoints, Quadrature, Sieve
from seesjax.sieves.polynomial import polynomial_within


class ContinuousModel(Model):
    """`p` is a function of a continuous state of shape (D,), coupled by Ψ.

    A model that writes `groups` has a function for each group. Its `guess` and `scalars` then
    take the group's row as a last argument, and the other methods find that row in `p.group`.
    """

    reads_every_group: ClassVar[bool] = False
    """If so, `loglik` and `moments` get the functions of all groups, and choose by `p.of(row)`."""

    # The economics

    @abc.abstractmethod
    def domain(self) -> tuple[Any, Any]:
        """Lower and upper limits of the state."""

    @default
    def state(self, row: Row) -> Array:
        """The state that a row is in."""
        return jnp.stack([row[name] for name in _state_columns(self)])

    @default
    def psi(self, p: Function, theta: Theta, state: Array) -> Array:
        """Ψ(p, θ) at one state."""
        raise missing(self, "psi", "this estimator")

    @default
    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        """What the penalty squares at one state, in any shape: zero in equilibrium."""
        return p(state) - self.psi(p, theta, state)

    @default
    def boundary(self, p: Function, theta: Theta) -> Array:
        """Conditions that hold once, and not at every state: an array, zero in equilibrium."""
        return jnp.zeros(0)

    @default
    def guess(self, theta: Theta, state: Array) -> Array:
        """A first guess of `p` at one state. It sets the shape of `p`."""
        return jnp.zeros(())

    @default
    def scalars(self, theta: Theta) -> dict[str, Any]:
        """First guesses of numbers that are solved for with `p`, and read as `p["name"]`."""
        return {}

    @default
    def groups(self) -> Data:
        """A table with a row for each group, as columns by name. Each has its own equilibrium."""
        return {}

    @default
    def group(self, row: Row) -> Array:
        """The position in `groups` of a row's group. By default, the one whose columns match."""
        return jnp.argmax(_matches(self, row))

    @default
    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole function."""
        raise missing(self, "loglik", "this estimator")

    @default
    def moments(self, p: Function, theta: Theta, row: Row) -> Array:
        """In place of `loglik`: a vector of one row's moments, whose mean is 0 at the true θ."""
        raise missing(self, "moments", "this estimator")

    # Simulation and prediction

    @default
    def draw_states(self, key: Array, n: int, p: Function, theta: Theta) -> Data:
        """Draw the covariates of `n` rows, given the equilibrium."""
        raise missing(self, "draw_states", "simulation without `covariates=`")

    @default
    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as numbers or arrays by name."""
        return by_element(p.of(row)(self.state(row)))

    # Hints to the solver, which no model needs

    @default
    def sieve(self) -> Sieve:
        dimensions = state_dimensions(self)
        # The derivatives of a spline are much less accurate than its values.
        sieves = {1: Chebyshev(16) if self.defines("boundary") else BSpline(12), 2: BSpline(8)}
        return sieves.get(dimensions) or polynomial_within(130, dimensions)

    @default
    def penalty_points(self) -> PenaltyPoints:
        return Quadrature() if state_dimensions(self) == 1 else Halton()

    # Reading data, on the host

    @default
    def check(self, data: Data, free: np.ndarray) -> None:
        states = np.reshape(_by_row(self, "state", data), (-1, state_dimensions(self)))
        lower, upper = (np.asarray(limit, dtype=float) for limit in self.domain())
        outside = ((states < lower) | (states > upper)).any(axis=1)
        if outside.any():
            raise DataError(
                f"{outside.sum()} row(s) have a state outside the model's domain, {lower} to "
                f"{upper}. The first is {states[outside][0]}, at position {outside.argmax()}."
            )
        if self.defines("groups"):
            _require_groups(self, data)


def state_dimensions(model: ContinuousModel) -> int:
    """How many elements the state has. A model that writes `state` shows that by its `domain`."""
    if model.defines("state"):
        return max(np.size(limit) for limit in model.domain())
    return len(_state_columns(model))


def group_table(model: ContinuousModel) -> Data:
    """The groups as arrays. A model without groups has one, with no columns."""
    table = model.groups()
    if isinstance(table, dict):
        table = {name: jnp.asarray(column) for name, column in table.items()}
        lengths = {column.shape[:1] for column in table.values()}
        if not model.defines("groups") or (len(lengths) == 1 and lengths.isdisjoint({(), (0,)})):
            return table
    raise ModelError(
        f"{type(model).__name__}.groups must return a dict of columns, all with one element for "
        "each group."
    )


def first_guess(model: ContinuousModel, theta: Theta, state: Array, group: Row) -> Array:
    """The model's `guess` in one group."""
    given = (group,) if group and model.defines("guess") else ()
    return jnp.asarray(model.guess(theta, state, *given), dtype=float)


def first_scalars(model: ContinuousModel, theta: Theta, group: Row) -> dict[str, Array]:
    """The model's `scalars` in one group."""
    given = (group,) if group and model.defines("scalars") else ()
    scalars = model.scalars(theta, *given)
    if not isinstance(scalars, dict) or any(jnp.ndim(each) for each in scalars.values()):
        raise ModelError(f"{type(model).__name__}.scalars must return a dict of single numbers.")
    return {name: jnp.asarray(value, dtype=float) for name, value in sorted(scalars.items())}


def stand_in(model: ContinuousModel, theta: Theta) -> Function:
    """A constant p of the right shape in the first group, with which to try a model's methods."""
    group = {name: column[0] for name, column in group_table(model).items()}
    guess = first_guess(model, theta, jnp.zeros(state_dimensions(model)), group)
    return Function(lambda _: guess, first_scalars(model, theta, group), group)


def _state_columns(model: ContinuousModel) -> list[str]:
    return [name for name in model.covariates if name not in model.groups()]


def _matches(model: ContinuousModel, row: Row) -> Array:
    """Which groups agree with the row, in every column that the two share."""
    table = group_table(model)
    shared = [name for name in table if name in row]
    if not shared:
        raise ModelError(
            f"{type(model).__name__}.groups shares no column with the data. List the columns "
            "that tell the groups apart in `covariates`, or write `group`."
        )
    equal = (jax.vmap(jnp.array_equal, (0, None))(table[name], row[name]) for name in shared)
    return functools.reduce(jnp.logical_and, equal)


@kernel
def _by_row(model: ContinuousModel, method: str, data: Data) -> Array:
    return jax.vmap(lambda row: getattr(model, method)(row))(data)


@kernel
def _count_matches(model: ContinuousModel, data: Data) -> Array:
    return jax.vmap(lambda row: _matches(model, row).sum())(data)


def _require_groups(model: ContinuousModel, data: Data) -> None:
    if model.defines("group"):
        count = len(next(iter(group_table(model).values())))
        homes = np.isin(_by_row(model, "group", data), np.arange(count))
    else:
        homes = np.asarray(_count_matches(model, data))
    wrong = homes != 1
    if wrong.any():
        raise DataError(
            f"{wrong.sum()} row(s) are not in exactly one of the model's groups. The first, at "
            f"position {wrong.argmax()}, is in {int(homes[wrong][0])}."
        )
