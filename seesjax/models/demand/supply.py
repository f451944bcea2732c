"""The supply side: firms set Bertrand prices, and marginal cost is linear or log-linear."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seesjax import Formula

# As a share of the price. A search may pass through costs that have no logarithm.
LEAST_COST = 1e-3


class Supply(eqx.Module):
    """`sd` is that of the cost shock in a simulation, and `correlation` its tie to quality."""

    costs: Formula
    excluded: Formula
    sd: Any
    correlation: Any
    in_logs: bool = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"cost:{name}" for name in self.costs.names)

    def index(self, costs: Array, prices: Array) -> Array:
        """The side of the cost equation that the formula explains."""
        if not self.in_logs:
            return costs
        floor = LEAST_COST * prices
        above, below = jnp.maximum(costs, floor), jnp.minimum(costs, floor)
        return jnp.log(above) - jnp.log(2 - below / floor)

    def cost(self, index: Array) -> Array:
        return jnp.exp(index) if self.in_logs else index
