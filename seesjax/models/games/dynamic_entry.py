"""The dynamic entry game of Aguirregabiria and Mira (2007)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import ModelError, Parameter
from seesjax.extend import Row, Theta
from seesjax.models.games.dynamic_game import DynamicGame
from seesjax.models.games.rules import add_up


class DynamicEntryGame(DynamicGame):
    """An active firm earns fc + size·s − competition·ln(1 + active rivals) − entry_cost·(1 − lag).

    An inactive one earns 0. The arguments are those of `DynamicGame`, and `size` is required. Each
    of the `market_covariates` adds to the earnings, with a parameter of its own name.
    """

    def __check_init__(self) -> None:
        if self.size is None:
            raise ModelError("DynamicEntryGame needs `size` and `size_transition`.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (f"fc:{name}" for name in self.active)
        names = (*own, "size", "competition", "entry_cost", *self.market_covariates)
        return tuple(map(Parameter, names))

    def payoff(
        self, theta: Theta, active: Array, lagged: Array, size: Array, market: Row | None = None
    ) -> Array:
        crowding = jnp.log1p(active.sum() - active)
        return active * _earnings(theta, crowding, lagged, size, market)

    def expected_payoff(
        self, theta: Theta, chances: Array, lagged: Array, size: Array, market: Row | None = None
    ) -> Array:
        # With k rivals active, the mean of tᵏ is a product over the rivals.
        bases, weights = _log_as_powers(len(self.active))
        logs = jnp.log1p(jnp.outer(bases - 1, chances))
        crowding = add_up(weights[:, None] * jnp.exp(logs.sum(axis=1, keepdims=True) - logs))
        earnings = _earnings(theta, crowding, lagged, size, market)
        return jnp.stack([jnp.zeros_like(earnings), earnings], axis=1)


def _earnings(
    theta: Theta, crowding: Array, lagged: Array, size: Array, market: Row | None
) -> Array:
    return (
        theta.vector[: len(lagged)]
        + theta["size"] * size
        + sum(theta[name] * value for name, value in (market or {}).items())
        - theta["competition"] * crowding
        - theta["entry_cost"] * (1 - lagged)
    )


@functools.cache
def _log_as_powers(firms: int) -> tuple[np.ndarray, np.ndarray]:
    """Few bases t and their weights w, such that ln(1 + k) = Σ w·tᵏ for every k below `firms`."""
    rivals = np.arange(firms)
    for count in range(1, firms + 1):
        bases = np.cos(np.pi / 2 * np.arange(count) / count) ** 2
        powers = bases ** rivals[:, None]
        weights = np.linalg.lstsq(powers, np.log1p(rivals), rcond=1e-15)[0]
        if np.abs(powers @ weights - np.log1p(rivals)).max() < 1e-11:
            break
    return bases, weights
