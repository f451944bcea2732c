"""Models as a user would write them, each with an answer that does not come from seesjax."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

import seesjax as sj

NOISE = 0.5


class Wave(sj.ContinuousModel):
    """Ψ reads p at x / 2, and its fixed point is sin(θx)."""

    parameters: ClassVar = (sj.Parameter("theta", start=5.5),)
    covariates: ClassVar = ("x",)
    outcomes: ClassVar = ("y",)

    def domain(self):
        return 0.0, 1.0

    def psi(self, p, theta, state):
        angle = theta["theta"] * state[0]
        return jnp.sin(angle) + (p(state / 2) - jnp.sin(angle / 2)) / 2

    def loglik(self, p, theta, row):
        return -(((row["y"] - p(self.state(row))) / NOISE) ** 2) / 2

    def draw_states(self, key, n, p, theta):
        return {"x": jax.random.uniform(key, (n,))}

    def draw_outcomes(self, key, p, theta, data):
        mean = jax.vmap(p)(data["x"][:, None])
        return {"y": mean + NOISE * jax.random.normal(key, mean.shape)}


def wave_mle(data):
    """The estimate and its standard error, from the closed form."""
    x, y = np.asarray(data["x"]), np.asarray(data["y"])
    theta = minimize_scalar(lambda t: np.sum((y - np.sin(t * x)) ** 2), (5.5, 6.0), tol=1e-12).x
    wave = np.sin(theta * x)
    return theta, NOISE / np.sqrt(x**2 @ (1 - wave**2 + (y - wave) * wave))


class Pond(sj.models.ContinuousChoice):
    """Take none, a third or two thirds of a stock of fish, which then grows back."""

    parameters: ClassVar = (sj.Parameter("price"), sj.Parameter("cost"))
    covariates: ClassVar = ("stock",)

    def domain(self):
        return 0.0, 1.0

    def utility(self, state, theta):
        effort = jnp.arange(3)
        return theta["price"] * state[0] * effort / 3 - theta["cost"] * effort**2

    def next_state(self, state, action, shock):
        left = state * (1 - action / 3)
        return left + (1 - left) * 0.3 * jnp.exp(0.2 * shock)


def pond_chances(stock, price, cost, discount):
    """Choice probabilities by value iteration on a grid."""
    grid, effort = np.linspace(0, 1, 41), np.arange(3)
    shocks, masses = np.polynomial.hermite_e.hermegauss(15)

    def action_values(x, value):
        left = (x[:, None] * (1 - effort / 3))[..., None]
        following = np.minimum(left + (1 - left) * 0.3 * np.exp(0.2 * shocks), 1)
        future = CubicSpline(grid, value)(following) @ masses / masses.sum()
        return price * x[:, None] * effort / 3 - cost * effort**2 + discount * future

    value = np.zeros_like(grid)
    for _ in range(250):
        value = logsumexp(action_values(grid, value), axis=1)
    return softmax(action_values(np.asarray(stock), value), axis=1)
