"""Logit choices in one market. `mu` is (products, agents), and `present` marks real products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Choices(NamedTuple):
    """Agent i buys product j with probability exp(level[j]) · kernel[j, i] / total[i].

    No kernel exceeds 1 and no total is below it, so nothing overflows, and the logarithm of a
    share is exact however small the share is.
    """

    level: Array
    kernel: Array
    total: Array
    outside: Array
    """The logarithm of each agent's term for the outside good."""

    @staticmethod
    def at(delta: Array, mu: Array, present: Array) -> "Choices":
        # δ enters through a factor whose value is 1, so its derivatives are matrix products.
        anchor = lax.stop_gradient(delta)
        utility = anchor[:, None] + mu
        held = lax.stop_gradient(utility)
        best = jnp.max(held, axis=0, where=present[:, None] > 0, initial=0.0)
        nearest = jnp.max(held - best[None], axis=1)
        kernel = jnp.exp(utility - best[None] - nearest[:, None])
        level = jnp.where(present > 0, nearest + (delta - anchor), 0.0)
        return Choices(level, kernel, jnp.exp(-best) + (present * jnp.exp(level)) @ kernel, -best)

    def log_shares(self, weights: Array) -> tuple[Array, Array]:
        """Those of the products, and that of the outside good."""
        mass, top = weights / self.total, jnp.max(self.outside)
        inside = self.level + jnp.log(self.kernel @ mass)
        return inside, top + jnp.log(jnp.exp(self.outside - top) @ mass)

    def probabilities(self, present: Array) -> Array:
        """(products, agents), with zeros for an empty slot."""
        return (present * jnp.exp(self.level))[:, None] * self.kernel / self.total[None]
