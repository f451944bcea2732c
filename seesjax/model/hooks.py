"""The methods of a model that are not its economics. Every one has a default.

Those that take a `Frame` run on the host; the rest are pure JAX.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.data.formulas import bind_formulas, read_covariate
from seesjax.errors import ModelError
from seesjax.model.markets import by_market
from seesjax.model.parameters import Theta, scalars
from seesjax.numerics.arrays import xp
from seesjax.sieves import Observed, PenaltyPoints, Sieve, Table
from seesjax.status import Status

if TYPE_CHECKING:
    from seesjax.data.frame import Frame

Data = dict[str, Any]
"""Arrays by name, whose first axis runs over observations."""

Row = dict[str, Array]
"""One observation of `Data`."""

SEEN = "_seen"
"""After the name of an outcome that may be missing: 1 where it is not."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def default(method: _Method) -> _Method:
    """Mark a method that stands in until a model writes its own."""
    vars(method)["is_default"] = True
    return method


def with_stand_ins(name: str, values: Any) -> Data:
    """An outcome that may be NaN, with a seen value in each gap so that a model stays finite."""
    seen = xp.isfinite(values)
    first = xp.where(seen.any(), values.ravel()[xp.argmax(seen)], 1.0)
    return {name: xp.where(seen, values, first), name + SEEN: seen.astype(float)}


def missing(model: Any, method: str, purpose: str) -> ModelError:
    """The error for a method that a request needs and the model lacks."""
    return ModelError(f"{type(model).__name__} does not define `{method}`, which {purpose} needs.")


class Simulation:
    """What a model writes in order to be simulated."""

    @default
    def draw_outcomes(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        """Draw the outcomes of every row of `data`, given the equilibrium `p`."""
        raise missing(self, "draw_outcomes", "simulation")

    @default
    def draw_next(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        """Draw the covariates that change by the next period, from rows with their outcomes."""
        raise missing(self, "draw_next", "simulation with `periods=`")


class ReadingData:
    """How a model reads a frame, if not as plain columns of numbers."""

    @default
    def drop_missing(self: Any, frame: "Frame", columns: Sequence[str]) -> "Frame":
        """What `missing="drop"` leaves of the rows, of which a fit reads these `columns`.

        The rows that remain must mean what they did, so a market stays or goes whole.
        """
        return frame.drop_missing(columns, whole=self.market_column)

    @default
    def bind(self: Any, frame: "Frame") -> Any:
        """Settle what only the data can: categories, array sizes. `frame` may lack outcomes.

        What is settled stays so when the model meets other data. This binds every `Formula`.
        """
        return bind_formulas(self, frame)

    @default
    def encode_covariates(self: Any, frame: "Frame") -> Data:
        """Read the covariates into checked arrays."""
        arrays = {name: read_covariate(self, name, frame) for name in self.covariates}
        return by_market(self.market_column, frame, arrays)

    @default
    def encode_outcomes(self: Any, frame: "Frame") -> Data:
        """Read the outcomes into checked arrays."""
        arrays = {x: frame.numeric(x) for x in self.outcomes if x not in self.may_be_missing}
        for name in self.may_be_missing:
            (seen,) = np.nonzero(~frame.missing(name))
            values = np.full(frame.n_rows, np.nan)
            values[seen] = frame.take(seen).numeric(name) if len(seen) else []
            arrays |= with_stand_ins(name, values)
        return by_market(self.market_column, frame, arrays)

    @default
    def check(self: Any, data: Data, free: np.ndarray) -> None:
        """Raise `DataError` if these NumPy arrays cannot identify the parameters marked `free`."""

    @default
    def decode(self: Any, data: Data) -> dict[str, np.ndarray]:
        """Turn drawn NumPy arrays back into columns. `data` may hold the outcomes alone."""
        columns = dict(data)
        for name in self.may_be_missing:
            columns[name] = np.where(columns.pop(name + SEEN), columns[name], np.nan)
        return columns


class SolverHints:
    """What may help the solver. No model needs any of it."""

    @default
    def start(self: Any, data: Data, weights: Array) -> Array:
        """Start values for θ."""
        return jnp.array([parameter.start for parameter in scalars(self)], dtype=float)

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


class FamilyHooks:
    """For those who write a whole family of models, such as mixtures or games."""

    _market_arrays: ClassVar[tuple[str, ...] | None] = None
    """The encoded arrays that have no slots. To name them is to accept markets in batches."""

    _former_sieves: ClassVar[tuple[Sieve, ...]] = ()
    """Default sieves of earlier releases, on which their stored studies rest."""

    @property
    def draws_whole_lives(self) -> bool:
        """Whether a sample without `periods` is the `longest_panel`, and not single rows."""
        return False

    @property
    def pools_markets(self) -> bool:
        """Whether there are further moments, which are functions of sums over the markets."""
        return False

    @default
    def pooled_terms(self, p: Array, theta: Theta, row: Row) -> Any:
        """One market's part of those sums, as any tree of arrays."""
        raise missing(self, "pooled_terms", "`pools_markets`")

    @default
    def pooled_moments(self, sums: Any) -> tuple[Array, Array]:
        """Those moments and their covariance, which is apart from that of the rows."""
        raise missing(self, "pooled_moments", "`pools_markets`")

    @default
    def canonical(self, theta: Theta) -> Array:
        """The θ to report, among those that differ only in labels, such as the order of types."""
        return theta.vector

    @default
    def relabellings(self, theta: Theta) -> Array:
        """All of those, as rows. A bootstrap or a study reports the nearest to its own truth."""
        return theta.vector[None]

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

    @default
    def draw_first(self, key: Array, n: int, p: Any, theta: Theta) -> Data:
        """Draw the covariates with which `n` units begin a panel, in place of `draw_states`."""
        raise missing(self, "draw_first", "a panel that starts away from `draw_states`")

    @default
    def longest_panel(self, first: Data | None) -> int | None:
        """The most periods that units can last from these first rows, or from the model's own."""
        return None

    @default
    def policy_form(self) -> Any:
        """The same model written so that Ψ is a best response, for pseudo-likelihoods."""
        return self

    @default
    def sieve_form(self) -> Any:
        """The same model as SEES should see it, if that differs from how it is solved exactly."""
        return self
