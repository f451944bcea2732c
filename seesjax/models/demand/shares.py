"""Logit choices in one market. `mu` is (products, agents), and `present` marks real products."""

from typing import NamedTuple

import jax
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

    @property
    def best(self) -> Array:
        """Each agent's expected greatest utility, less Euler's constant."""
        return jnp.log(self.total) - self.outside


class Nests(NamedTuple):
    """`members` is (products, nests), with a 1 in each product's nest."""

    members: Array
    rho: Array


class NestedChoices(NamedTuple):
    """The logarithm of each agent's chance of each product, in all and `within` its nest."""

    overall: Array
    within: Array
    best: Array

    @staticmethod
    def at(delta: Array, mu: Array, present: Array, nests: Nests) -> "NestedChoices":
        members, real = nests.members * present[:, None], present[:, None] > 0
        scaled, used = (delta[:, None] + mu) / (1 - nests.rho), members.any(axis=0)[:, None]
        held = jnp.where(real, lax.stop_gradient(scaled), -jnp.inf)
        top = jnp.where(used, jax.ops.segment_max(held, members.argmax(axis=1), len(used)), 0.0)
        sums = members.T @ jnp.exp(jnp.where(real, scaled - members @ top, 0.0))
        inclusive = top + jnp.log(jnp.where(used, sums, 1.0))
        worth = jnp.where(used, (1 - nests.rho) * inclusive, -jnp.inf)
        best = jax.nn.logsumexp(jnp.pad(worth, ((1, 0), (0, 0))), axis=0)
        own = members @ inclusive
        within = jnp.where(real, scaled - own, 0.0)
        return NestedChoices(within + (1 - nests.rho) * own - best[None], within, best)

    def log_shares(self, weights: Array) -> tuple[Array, Array]:
        logs = jnp.vstack([self.overall, -self.best])
        top = lax.stop_gradient(logs.max(axis=1))
        shares = top + jnp.log(jnp.exp(logs - top[:, None]) @ weights)
        return shares[:-1], shares[-1]

    def probabilities(self, present: Array) -> Array:
        return present[:, None] * jnp.exp(self.overall)


def choose(delta: Array, mu: Array, present: Array, nests: Nests | None) -> Choices | NestedChoices:
    if nests is None:
        return Choices.at(delta, mu, present)
    return NestedChoices.at(delta, mu, present, nests)
