"""What every model shares. A model subclasses one of the kinds beside this module.

It must write its equilibrium, as `psi` or `residual`, and how data are scored, as `loglik`,
`moments` or `statistics`. Every other method has a default, and is in `hooks`.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
from jax import Array

from seesjax._jax.call_log import Watched
from seesjax.compat import FormerModelNames
from seesjax.model.hooks import (
    Data,
    FamilyHooks,
    ReadingData,
    Row,
    Simulation,
    SolverHints,
    default,
    missing,
)
from seesjax.model.parameters import Parameter, Theta, scalars

__all__ = ["Data", "Model", "Row", "by_element", "default", "missing"]


class Model(Watched, Simulation, ReadingData, SolverHints, FamilyHooks, FormerModelNames):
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

    may_be_missing: ClassVar[tuple[str, ...]] = ()
    """Outcomes that some rows lack by design. Beside each, `row["<name>_seen"]` is 1 or 0."""

    if TYPE_CHECKING:

        @property
        def market_column(self) -> str | None:
            """Rows that share a value in this column share one p, and reach the model together."""

        @property
        def instrument_columns(self) -> Collection[str]:
            """Covariates, or "1" for a constant, that multiply each value of `moments`."""

        @property
        def absorbed_columns(self) -> Collection[str]:
            """Covariates that label groups, each of which has a fixed effect in `moments`."""

        @property
        def instrument_equations(self) -> Mapping[str, int] | None:
            """Which value of `moments` each instrument multiplies. Only 0 has fixed effects."""
    else:
        market_column = None
        instrument_columns = ()
        absorbed_columns = ()
        instrument_equations = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `theta.vector`."""
        return tuple(parameter.name for parameter in scalars(self))

    # The economics

    @default
    def score_unit(self, total: Array, theta: Theta, row: Row) -> Array:
        """A unit's term, from the sum of its rows' `loglik` or `moments`, and its first row.

        A model that writes this may return an array from `loglik`, such as one for each type.
        """
        return total

    @default
    def statistics(self, row: Row) -> Any:
        """For simulated moments: one observed unit's statistics, as an array or a dict."""
        raise missing(self, "statistics", "a fit to rows by simulated moments")

    @default
    def draw_statistics(self, key: Array, p: Any, theta: Theta) -> Any:
        """The same for one simulated unit. A field `simulations` says how many there are.

        A separable model may add a last argument `row`, to read the covariates.
        """
        raise missing(self, "draw_statistics", "the method of simulated moments")

    @default
    def calibrate(self, data: Data, weights: Array) -> Self:
        """Fill in what is estimated ahead of θ, such as transition probabilities."""
        return self


def by_element(p: Array) -> Row:
    """The default prediction: each element of p."""
    return {"p": p} if p.ndim == 0 else {f"p{j}": value for j, value in enumerate(p.ravel())}
