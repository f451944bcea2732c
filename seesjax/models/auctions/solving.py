"""Evaluate a function of an auction's equilibrium, at a fit or at given parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import ModelError
from seesjax.extend import (
    UNIT,
    Data,
    Frame,
    Function,
    Row,
    Theta,
    as_fitted,
    compiled,
    equilibrium,
    first_rows,
    kernel,
    theta_vector,
)
from seesjax.models.auctions.table import BidTable
from seesjax.sieves import Chebyshev

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

_MOST_POLYNOMIALS = 64


class Sample(NamedTuple):
    """Bids, as a frame and as the arrays of a model that knows their mixes, and θ.

    `curves` holds the Chebyshev coefficients of the equilibrium, if a fit has solved it already.
    """

    model: "Auction"
    theta: np.ndarray
    frame: Frame
    rows: Data
    weights: np.ndarray
    squared_weights: np.ndarray
    curves: np.ndarray | None = None

    @staticmethod
    def of(model: "Auction", fitted: Any, data: Any) -> "Sample":
        if data is None and not is_result(fitted):
            raise TypeError("With values of the parameters, and no fit, `data` must be given.")
        model, theta = settled(model, fitted)
        if data is None:
            _, rows, sampling, found = as_fitted(fitted)
            weights = sampling.weights, sampling.squared_weights
            return Sample(model, theta, Frame(fitted.data), rows, *weights, _curves(found))
        model = model.bind(frame := Frame(data))
        rows = model.encode_covariates(frame) | model.encode_outcomes(frame)
        rows[UNIT] = first_rows(frame, model.unit_column)
        return Sample(model, theta, frame, rows, *np.ones((2, frame.n_rows)))

    @property
    def made(self) -> np.ndarray:
        """Which rows hold a bid."""
        return self.rows.get("made", np.ones(self.frame.n_rows)) > 0

    def table(self) -> BidTable:
        if self.curves is None:
            return at(self.model, self.theta, _table)
        return _table_of_curves(self.model, self.theta, self.curves)


def is_result(fitted: Any) -> bool:
    return hasattr(type(fitted), "derive")


def settled(model: "Auction", fitted: Any) -> tuple["Auction", np.ndarray]:
    """The model as a fit bound it, and θ."""
    if not is_result(fitted):
        return model, theta_vector(model, fitted)
    if not fitted.converged:
        raise ValueError(f"The fit did not converge, so it implies nothing; {fitted.status}")
    model = as_fitted(fitted).model
    return model, theta_vector(model, fitted.params)


def at(model: "Auction", theta: np.ndarray, function: Callable[..., Any], *args: Any) -> Any:
    """`function(model, theta, p, *args)` at the equilibrium, where θ is known."""
    values, found = jax.tree.map(np.array, _solved(model, theta, function, args))
    if not found:
        params = dict(zip(model.names, theta.tolist(), strict=True))
        raise ModelError(
            f"No accurate equilibrium was found at {params}. "
            "A support that reaches far beyond some kind's values is the usual cause."
        )
    return values


def estimates(
    model: "Auction", fitted: Any, index: pd.Index | None, function: Callable[..., Any], *args: Any
) -> pd.DataFrame:
    """The same for a function that returns arrays by name, with a `Result`'s standard errors.

    `model` may have other mixes and reserves than the one that was fitted.
    """
    if is_result(fitted):
        return fitted.derive(_in_model, args=(model, function, args), index=index)
    found = at(model, theta_vector(model, fitted), function, *args)
    if index is None:
        return pd.Series(found, dtype=float).rename_axis("quantity").to_frame("estimate")
    parts = {name: pd.Series(values, index) for name, values in found.items()}
    return pd.concat(parts, names=["quantity"]).to_frame("estimate")


def _in_model(
    _: Any, theta: Theta, __: Any, ___: Data, model: "Auction", function: Any, args: Any
) -> Any:
    return function(model, theta, equilibrium(model, theta.vector)[0], *args)


@compiled
def _solved(model: "Auction", theta: Array, function: Callable[..., Any], args: Any) -> Any:
    p, found = equilibrium(model, theta)
    return function(model, Theta(theta, model.names), p, *args), found


def _table(model: "Auction", theta: Theta, p: Function) -> BidTable:
    return model.table(p, theta)


def _curves(fitted: Any) -> np.ndarray:
    """By group, element of p and degree."""
    places, p = 2 * np.ravel(fitted.inputs) - 1, np.asarray(fitted.p)
    degree = min(len(places) // 2, _MOST_POLYNOMIALS) - 1
    found = np.polynomial.chebyshev.chebfit(places, p.reshape(len(p), -1), degree)
    return found.T.reshape(*p.shape[1:], -1)


@kernel
def _table_of_curves(model: "Auction", theta: Any, curves: Any) -> BidTable:
    groups, sieve = model.groups(), Chebyshev(curves.shape[-1])

    def of(row: Row) -> Function:
        place = model.group(row)
        group = {name: jnp.asarray(column)[place] for name, column in groups.items()}
        return Function(lambda t: curves[place] @ sieve.basis(t), group=group)

    return model.table(Function(lambda t: t, by_row=of), Theta(theta, model.names))
