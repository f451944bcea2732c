"""The dynamic entry game of Aguirregabiria and Mira (2007)."""

import jax.numpy as jnp
from jax import Array

from seesjax.core.parameters import Parameter, Theta
from seesjax.errors import ModelError
from seesjax.models.games.dynamic_game import DynamicGame


class DynamicEntryGame(DynamicGame):
    """An active firm earns fc + size·s − competition·ln(1 + active rivals) − entry_cost·(1 − lag).

    An inactive one earns 0. The arguments are those of `DynamicGame`, and `size` is required.
    """

    def __check_init__(self) -> None:
        if self.size is None:
            raise ModelError("DynamicEntryGame needs `size` and `size_transition`.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (f"fc:{name}" for name in self.active)
        return tuple(map(Parameter, (*own, "size", "competition", "entry_cost")))

    def payoff(self, theta: Theta, active: Array, lagged: Array, size: Array) -> Array:
        return active * (
            theta.vector[: len(active)]
            + theta["size"] * size
            - theta["competition"] * jnp.log1p(active.sum() - active)
            - theta["entry_cost"] * (1 - lagged)
        )
