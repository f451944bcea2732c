"""A dynamic model with four continuous states, for the neural sieve's benchmark and tests."""

from typing import ClassVar

import jax.numpy as jnp

import seesjax as sj

TRUTH = {"overhaul": 2.0, "wear": 1.5, "demand": 1.0, "price": 0.8}


class Machine(sj.models.ContinuousChoice):
    """Run a machine (0) or overhaul it (1). Its two parts wear, and demand and prices wander.

    Wear loses more when demand is high, and the price moves the cost of an overhaul.
    """

    parameters: ClassVar = tuple(sj.Parameter(name) for name in TRUTH)
    covariates: ClassVar = ("motor", "belt", "demand", "price")

    def domain(self):
        return (0.0, 0.0, -1.0, -1.0), (1.0, 1.0, 1.0, 1.0)

    def utility(self, state, theta):
        motor, belt, demand, price = state
        worn = motor + belt**2
        running = -worn * (theta["wear"] + theta["demand"] * demand)
        return jnp.stack([running, -theta["overhaul"] - theta["price"] * price])

    def next_state(self, state, action, shock):
        wear, market = state[:2] if action == 0 else jnp.zeros(2), state[2:]
        rates = jnp.array([0.15, 0.25]) * jnp.exp(0.3 * shock[:2] + 0.3 * market[0])
        return jnp.concatenate([wear + rates * (1 - wear), 0.6 * market + 0.2 * shock[2:]])


def machine():
    return Machine(sj.models.NormalShock(4), discount=0.95)
