"""How data are scored. Any criterion goes with any kind of equilibrium.

A criterion has a term for each unit. A unit's term stands in its first row, and its other rows
hold zeros, so that arrays keep the shape of the data however unequal the units are.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seesjax.model.base import Data, Model
from seesjax.model.markets import MEMBERS, PRESENT
from seesjax.model.parameters import Theta
from seesjax.numerics.arrays import xp
from seesjax.numerics.jacobians import value_and_jacobian

UNIT = "_unit"
"""In the data of a model with a `unit_column`: the position of the first row of each row's unit."""


class Criterion(eqx.Module):
    """ℓ, on the scale of a log-likelihood: it falls by a half one standard error from its peak.

    `weights` count how often each row occurs, and are equal within a unit.
    """

    method: eqx.AbstractClassVar[str]
    """The model's method that scores one row."""

    reads_rows: ClassVar[bool] = True
    """If not, its terms come from `simulate`, which reads the whole equilibrium."""
    is_simulated: ClassVar[bool] = False

    weights: eqx.AbstractVar[Array]

    def scorer(self, model: Model) -> Callable[..., Array]:
        """The function of (p, θ, row) that scores one row."""
        return getattr(model, self.method)

    def simulate(self, model: Model, p: Any, theta: Array) -> Array:
        raise NotImplementedError

    def score_noise(self, terms: Array, slopes: Array) -> Any:
        """The variance of ℓ's gradient that the units' `scores` do not show."""
        return 0.0

    def terms(self, model: Model, data: Data, theta: Array, by_row: Array) -> Array:
        """The units' terms, from what `method` returned in each row."""
        if UNIT not in data and not model.defines("score_unit"):
            return by_row
        named, positions = Theta(theta, model.names), jnp.arange(len(by_row))
        first = data.get(UNIT, positions)
        # Every row scores its whole unit, so that none holds a total that could give NaN.
        totals = jax.ops.segment_sum(by_row, first, len(by_row))[first]
        terms = jax.vmap(lambda total, row: model.score_unit(total, named, row))(totals, data)
        return jnp.where((first == positions).reshape(-1, *[1] * (terms.ndim - 1)), terms, 0.0)

    @abc.abstractmethod
    def total(self, terms: Array) -> Array:
        """ℓ."""

    @abc.abstractmethod
    def slopes(self, terms: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        """The terms, and what `scores` needs of their derivatives, from the terms at θ + move."""

    @abc.abstractmethod
    def scores(self, terms: Array, slopes: Array) -> Array:
        """Each unit's share of ℓ's gradient."""

    @abc.abstractmethod
    def information_root(self, slopes: Array) -> Array:
        """A tall matrix whose columns' products are about the information."""

    def adds_rows(self, model: Model) -> bool:
        """Whether ℓ is a weighted sum over rows, which may then be tallied or taken in batches."""
        return False


class Likelihood(Criterion):
    """The sum of the units' log-likelihoods. In markets, `masses` weigh a term for each slot."""

    method: ClassVar = "loglik"

    weights: Array
    masses: Array | None = None

    @staticmethod
    def of(data: Data, masses: Array) -> "Likelihood":
        """The criterion, from a weight for each row of the frame or each slot."""
        if MEMBERS not in data:
            return Likelihood(masses)
        return Likelihood(masses.reshape(data[MEMBERS].shape).max(axis=1), masses)

    def terms(self, model: Model, data: Data, theta: Array, by_row: Array) -> Array:
        return (
            by_slot(by_row, data) if MEMBERS in data else super().terms(model, data, theta, by_row)
        )

    def total(self, terms: Array) -> Array:
        return terms @ (self.weights if self.masses is None else self.masses)

    def slopes(self, terms: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        return value_and_jacobian(terms, jnp.zeros(size))

    def scores(self, terms: Array, slopes: Array) -> Array:
        return slopes

    def information_root(self, slopes: Array) -> Array:
        return xp.sqrt(self.weights if self.masses is None else self.masses)[:, None] * slopes

    def adds_rows(self, model: Model) -> bool:
        return not model.defines("score_unit")


def by_slot(by_market: Array, data: Data) -> Array:
    """A term for each slot, and 0 in a filler. A market's single term stands in its first slot."""
    markets, width = data[MEMBERS].shape
    if by_market.ndim == 1:
        by_market = jnp.pad(by_market[:, None], ((0, 0), (0, width - 1)))
    terms = by_market.reshape(markets * width, *by_market.shape[2:])
    return jnp.where(data[MEMBERS].reshape(-1, *[1] * (terms.ndim - 1)) >= 0, terms, 0.0)


def unweighted(data: Data) -> Likelihood:
    """The criterion to give a system whose equilibrium alone is wanted."""
    return Likelihood.of(data, data[PRESENT].ravel() if MEMBERS in data else unit_weights(data))


def unit_weights(data: Data) -> Array:
    """A weight of 1 for each row."""
    return xp.ones(len(jax.tree.leaves(data)[0]) if data else 0)
