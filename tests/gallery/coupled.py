"""Models whose unknown is a table, or a function, that is tied together across states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import seesjax as sj

P = sj.Parameter

GROWTH = np.linspace(-0.06, 0.1, 15)
MOVES = np.exp(-(((GROWTH[None] - 0.01 - 0.5 * GROWTH[:, None]) / 0.03) ** 2) / 2)
MOVES /= MOVES.sum(axis=1, keepdims=True)


class LucasTree(sj.FiniteModel):
    """The ratio of price to dividend, in each of 15 states of growth."""

    parameters = (P("patience", 0.9, 0, 1), P("aversion", 1.5), P("sigma", 1.0, lower=0))
    covariates, outcomes = ("state",), ("ratio",)

    def guess(self, theta):
        return jnp.ones(15)

    def psi(self, p, theta):
        return theta["patience"] * MOVES @ (jnp.exp((1 - theta["aversion"]) * GROWTH) * (1 + p))

    def loglik(self, p, theta, row):
        return norm.logpdf(row["ratio"], p[row["state"].astype(int)], theta["sigma"])

    def draw_states(self, key, n, p, theta):
        return {"state": jax.random.randint(key, (n,), 0, 15)}

    def draw_outcomes(self, key, p, theta, data):
        ratio = p[data["state"].astype(int)]
        return {"ratio": ratio + theta["sigma"] * jax.random.normal(key, ratio.shape)}


SUNSHINE, SPACE = np.sin(np.arange(30)), 1.2 + np.cos(2.0 * np.arange(30))


class Sorting(sj.FiniteModel):
    """People choose among 30 towns, and crowding raises rents. p is each town's utility."""

    parameters = (P("sunshine"), P("crowding", 0.1, lower=0))
    covariates, outcomes = ("person",), ("town",)

    def guess(self, theta):
        return jnp.zeros(30)

    def psi(self, p, theta):
        return theta["sunshine"] * SUNSHINE - theta["crowding"] * 30 * jax.nn.softmax(p) / SPACE

    def loglik(self, p, theta, row):
        return jax.nn.log_softmax(p)[row["town"].astype(int)]

    def draw_states(self, key, n, p, theta):
        return {"person": jnp.arange(n)}

    def draw_outcomes(self, key, p, theta, data):
        return {"town": jax.random.categorical(key, p, shape=data["person"].shape)}


AGES = np.arange(8)
SINGLES = np.stack([900 - 80 * AGES, 1000 - 110 * AGES], axis=1)


class Marriage(sj.FiniteModel):
    """Matching by age, with transfers. p is the log of how many men and women stay single."""

    parameters = (P("gain"), P("age_gap"))
    covariates, outcomes = ("his", "hers"), ("weddings",)

    def guess(self, theta):
        return jnp.zeros((8, 2))

    def matches(self, p, theta):
        surplus = theta["gain"] - theta["age_gap"] * (AGES[:, None] - AGES) ** 2
        return jnp.exp(surplus + (p[:, :1] + p[:, 1]) / 2)

    def residual(self, p, theta):
        matches = self.matches(p, theta)
        return jnp.exp(p) + jnp.stack([matches.sum(1), matches.sum(0)], axis=1) - SINGLES

    def loglik(self, p, theta, row):
        mean = self.matches(p, theta)[row["his"].astype(int), row["hers"].astype(int)]
        return poisson.logpmf(row["weddings"], mean)

    def draw_states(self, key, n, p, theta):
        his, hers = jax.random.randint(key, (2, n), 0, 8)
        return {"his": his, "hers": hers}

    def draw_outcomes(self, key, p, theta, data):
        mean = self.matches(p, theta)[data["his"].astype(int), data["hers"].astype(int)]
        return {"weddings": jax.random.poisson(key, mean)}


class Growth(sj.ContinuousModel):
    """Log consumption as a function of log capital, from the Euler equation with log utility."""

    parameters = (P("alpha", 0.5, 0, 1), P("beta", 0.8, 0, 1), P("sigma", 1.0, lower=0))
    covariates, outcomes = ("capital",), ("consumption",)

    def domain(self):
        return -3.0, 0.0

    def guess(self, theta, state):
        return theta["alpha"] * state[0] - 1

    def psi(self, p, theta, state):
        saved = jnp.log(jnp.exp(theta["alpha"] * state) - jnp.exp(p(state)))
        rate = jnp.log(theta["alpha"] * theta["beta"]) + (theta["alpha"] - 1) * saved[0]
        return p(saved) - rate

    def loglik(self, p, theta, row):
        return norm.logpdf(row["consumption"], p(row["capital"]), theta["sigma"])

    def draw_states(self, key, n, p, theta):
        return {"capital": jax.random.uniform(key, (n,), minval=-3, maxval=0)}

    def draw_outcomes(self, key, p, theta, data):
        mean = jax.vmap(p)(data["capital"])
        return {"consumption": mean + theta["sigma"] * jax.random.normal(key, mean.shape)}


class Vineyard(sj.ContinuousModel):
    """The price of land whose yield peaks sharply in one climate, as that climate drifts to 0."""

    parameters = (P("rent", 1.0), P("best"), P("sigma", 1.0, lower=0))
    covariates, outcomes = ("climate",), ("price",)

    def domain(self):
        return -3.0, 3.0

    def psi(self, p, theta, state):
        return theta["rent"] / (1 + 4 * (state[0] - theta["best"]) ** 2) + 0.9 * p(0.8 * state)

    def loglik(self, p, theta, row):
        return norm.logpdf(row["price"], p(row["climate"]), theta["sigma"])

    def draw_states(self, key, n, p, theta):
        return {"climate": jax.random.uniform(key, (n,), minval=-3, maxval=3)}

    def draw_outcomes(self, key, p, theta, data):
        mean = jax.vmap(p)(data["climate"])
        return {"price": mean + theta["sigma"] * jax.random.normal(key, mean.shape)}
