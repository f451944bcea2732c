"""What every model shares. A model subclasses one of the kinds beside this module.

It must write its equilibrium, as `psi` or `residual`, and how data are scored, as `loglik` or
`moments`. Every other method has a default that suits a simple model. Those that take a `Frame`
run on the host; the rest are pure JAX.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.call_log import Watched
from seesjax.data.formulas import bind_formulas, read_covariate
from seesjax.errors import ModelError
from seesjax.model.markets import by_market
from seesjax.model.parameters import Parameter, Theta, scalars
from seesjax.sieves import Observed, PenaltyPoints, Sieve, Table
from seesjax.status import Status

if TYPE_CHECKING:
    from seesjax.data.frame import Frame

Data = dict[str, Any]
"""Arrays by name, whose first axis runs over observations."""

Row = dict[str, Array]
"""One observation of `Data`."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def default(method: _Method) -> _Method:
    """Mark a method that stands in until a model writes its own."""
    vars(method)["is_default"] = True
    return method


_ABSENT = default(lambda: None)


class Model(Watched):
    """What every kind of model shares: parameters, columns and start values.

    The likelihood conditions on the columns in `covariates`, and explains those in `outcomes`.
    """

    if TYPE_CHECKING:
        # Read-only, so that a subclass may use a constant, a field or a property.
        @property
        def parameters(self) -> tuple[Parameter, ...]: ...
        @property
        def covariates(self) -> tuple[str, ...]: ...
        @property
        def outcomes(self) -> tuple[str, ...]: ...
    else:
        parameters: eqx.AbstractVar[tuple[Parameter, ...]]
        covariates: eqx.AbstractVar[tuple[str, ...]]
        outcomes: eqx.AbstractVar[tuple[str, ...]]

    unit_column: ClassVar[str | None] = None
    """Rows that share a value in this column are one independent observation."""

    if TYPE_CHECKING:

        @property
        def market_column(self) -> str | None: ...
        @property
        def instrument_columns(self) -> Collection[str]: ...
        @property
        def absorbed_columns(self) -> Collection[str]: ...
    else:
        market_column = None
        """Rows that share a value in this column share one p, and come to the model together."""

        instrument_columns = ()
        """Covariates, or "1" for a constant, that multiply each value of `moments`."""

        absorbed_columns = ()
        """Covariates that label groups, each of which has a fixed effect in `moments`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `theta.vector`."""
        return tuple(parameter.name for parameter in scalars(self))

    def defines(self, method: str) -> bool:
        """Whether the model writes this method. One that wraps another model answers for it."""
        return not getattr(getattr(type(self), method, _ABSENT), "is_default", False)

    # The economics

    @default
    def score_unit(self, total: Array, theta: Theta, row: Row) -> Array:
        """A unit's term, from the sum of its rows' `loglik` or `moments`, and its first row.

        A model that writes this may return an array from `loglik`, such as one for each type.
        """
        return total

    @default
    def calibrate(self, data: Data, weights: Array) -> Self:
        """Fill in what is estimated ahead of θ, such as transition probabilities."""
        return self

    # Simulation and prediction

    @default
    def draw_outcomes(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        """Draw the outcomes of every row of `data`, given the equilibrium `p`."""
        raise missing(self, "draw_outcomes", "simulation")

    @default
    def draw_next(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        """Draw the covariates that change by the next period, from rows with their outcomes."""
        raise missing(self, "draw_next", "simulation with `periods=`")

    @default
    def draw_first(self, key: Array, n: int, p: Any, theta: Theta) -> Data:
        """Draw the covariates with which `n` units begin a panel, in place of `draw_states`."""
        raise missing(self, "draw_first", "a panel that starts away from `draw_states`")

    @default
    def longest_panel(self, first: Data | None) -> int | None:
        """The most periods that units can last from these first rows, or from the model's own."""
        return None

    # Judging an estimate

    @default
    def canonical(self, theta: Theta) -> Array:
        """The θ to report, among those that differ only in labels, such as the order of types."""
        return theta.vector

    @default
    def mirrors(self, theta: Theta) -> Array:
        """For a model with moments: rows of θ near which there may be other optima.

        A fit searches again from any that is clearly better than its estimate. NaN asks it to
        choose a parameter that enters the moments linearly, and the equilibrium not at all.
        """
        return jnp.empty((0, len(theta.vector)))

    @default
    def review(
        self, theta: Theta, loglik: Array, data: Data, weights: Array, free: Array, cov: Array
    ) -> Array:
        """The `Status` of the model's own objection to an estimate, or CONVERGED for none.

        `cov` holds NaN where the optimum is not regular.
        """
        return jnp.asarray(Status.CONVERGED)

    @default
    def notes_on(self, result: Any) -> Iterable[str]:
        """Lines for the summary of a converged `Result`, on the host. "WARNING: " begins a warning.

        They are asked for once, when the result is first summarised or saved.
        """
        return ()

    # Hints to the solver, which no model needs

    @default
    def start(self, data: Data, weights: Array) -> Array:
        """Start values for θ."""
        return jnp.array([parameter.start for parameter in scalars(self)], dtype=float)

    @default
    def policy_form(self) -> "Model":
        """The same model written so that Ψ is a best response, for pseudo-likelihoods."""
        return self

    @default
    def sieve_form(self) -> "Model":
        """The same model as SEES should see it, if that differs from how it is solved exactly."""
        return self

    @default
    def sieve(self) -> Sieve:
        """The default sieve."""
        return Table()

    @default
    def domain(self) -> tuple[Any, Any] | None:
        """Lower and upper limits of the sieve's inputs; None takes their range in the data."""
        return None

    @default
    def penalty_points(self) -> PenaltyPoints:
        """Where the equilibrium condition is imposed by default."""
        return Observed()

    # Reading data, on the host

    @default
    def drop_missing(self, frame: "Frame", columns: Sequence[str]) -> "Frame":
        """What `missing="drop"` leaves of the rows, of which a fit reads these `columns`.

        The rows that remain must mean what they did, so a market stays or goes whole.
        """
        return frame.drop_missing(columns, whole=self.market_column)

    @default
    def bind(self, frame: "Frame") -> Self:
        """Settle what only the data can: categories, array sizes. `frame` may lack outcomes.

        What is settled stays so when the model meets other data. This binds every `Formula`.
        """
        return bind_formulas(self, frame)

    @default
    def encode_covariates(self, frame: "Frame") -> Data:
        """Read the covariates into checked arrays."""
        arrays = {name: read_covariate(self, name, frame) for name in self.covariates}
        return by_market(self.market_column, frame, arrays)

    @default
    def encode_outcomes(self, frame: "Frame") -> Data:
        """Read the outcomes into checked arrays."""
        arrays = {name: frame.numeric(name) for name in self.outcomes}
        return by_market(self.market_column, frame, arrays)

    @default
    def check(self, data: Data, free: np.ndarray) -> None:
        """Raise `DataError` if these NumPy arrays cannot identify the parameters marked `free`."""

    @default
    def decode(self, data: Data) -> dict[str, np.ndarray]:
        """Turn drawn NumPy arrays back into columns. `data` may hold the outcomes alone."""
        return data


def missing(model: Model, method: str, purpose: str) -> ModelError:
    """The error for a method that a request needs and the model lacks."""
    return ModelError(f"{type(model).__name__} does not define `{method}`, which {purpose} needs.")


def by_element(p: Array) -> Row:
    """The default prediction: each element of p."""
    return {"p": p} if p.ndim == 0 else {f"p{j}": value for j, value in enumerate(p.ravel())}
