"""Models in which each market, person or road has its own equilibrium."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm, poisson

import seesjax as sj

P = sj.Parameter


def columns(stem, count):
    return tuple(f"{stem}{j}" for j in range(count))


def gather(row, stem):
    return jnp.array([row[name] for name in sorted(row) if name[:-1] == stem])


def scatter(stem, values):
    return dict(zip(columns(stem, values.shape[1]), values.T, strict=True))


class Bertrand(sj.SeparableModel):
    """Three firms with logit demand set prices, which are seen with error."""

    parameters = (P("quality"), P("alpha", 1.0, lower=0), P("cost"), P("sigma", 1.0, lower=0))
    covariates, outcomes = columns("x", 3) + columns("w", 3), columns("price", 3)

    def guess(self, theta, row):
        return jnp.ones(3)

    def psi(self, p, theta, row):
        utility = theta["quality"] * gather(row, "x") - theta["alpha"] * p
        share = jax.nn.softmax(jnp.append(utility, 0))[:3]
        return theta["cost"] * gather(row, "w") + 1 / (theta["alpha"] * (1 - share))

    def loglik(self, p, theta, row):
        return norm.logpdf(gather(row, "price"), p, theta["sigma"]).sum()

    def draw_covariates(self, key, n):
        x, w = jax.random.uniform(key, (2, n, 3), maxval=2)
        return scatter("x", x) | scatter("w", w)

    def draw_outcomes(self, key, p, theta, data):
        return scatter("price", p + theta["sigma"] * jax.random.normal(key, p.shape))


class Cournot(sj.SeparableModel):
    """Five firms with rising costs choose quantities. Iterating their best responses diverges."""

    parameters = (
        P("demand", 5.0),
        P("income"),
        P("cost"),
        P("slope", 1.0, lower=0),
        P("sigma", 1.0, lower=0),
    )
    covariates, outcomes = ("income", *columns("wage", 5)), columns("quantity", 5)

    def guess(self, theta, row):
        return jnp.ones(5)

    def psi(self, q, theta, row):
        intercept = theta["demand"] + theta["income"] * row["income"]
        margin = intercept - (q.sum() - q) - theta["cost"] * gather(row, "wage")
        return (margin - theta["slope"] * q**2) / 2

    def loglik(self, q, theta, row):
        return norm.logpdf(gather(row, "quantity"), q, theta["sigma"]).sum()

    def draw_covariates(self, key, n):
        draws = jax.random.uniform(key, (n, 6))
        return {"income": 4 * draws[:, 0]} | scatter("wage", draws[:, 1:])

    def draw_outcomes(self, key, q, theta, data):
        return scatter("quantity", q + theta["sigma"] * jax.random.normal(key, q.shape))


class JobSearch(sj.SeparableModel):
    """A worker's log reservation wage, when offers are lognormal. We see weeks and a report."""

    parameters = (
        P("leisure", 1.0),
        P("offers", 0.2, 0, 1),
        P("schooling"),
        P("sigma", 1.0, lower=0),
    )
    covariates, outcomes = ("benefit", "schooling"), ("weeks", "reported")

    def psi(self, p, theta, row):
        mean = theta["schooling"] * row["schooling"]
        z = (mean - p) / 0.5
        gain = jnp.exp(mean + 0.125) * norm.cdf(z + 0.5) - jnp.exp(p) * norm.cdf(z)
        return jnp.log(theta["leisure"] * row["benefit"] + 50 * theta["offers"] * gain)

    def exit_rate(self, p, theta, row):
        return theta["offers"] * norm.cdf((theta["schooling"] * row["schooling"] - p) / 0.5)

    def loglik(self, p, theta, row):
        rate = self.exit_rate(p, theta, row)
        spell = jnp.log(rate) - rate * row["weeks"]
        return spell + norm.logpdf(row["reported"], p, theta["sigma"])

    def draw_covariates(self, key, n):
        benefit, schooling = jax.random.uniform(key, (2, n))
        return {"benefit": 0.2 + benefit, "schooling": 8 + 10 * schooling}

    def draw_outcomes(self, key, p, theta, data):
        first, second = jax.random.split(key)
        weeks = jax.random.exponential(first, p.shape) / self.exit_rate(p, theta, data)
        return {"weeks": weeks, "reported": p + theta["sigma"] * jax.random.normal(second, p.shape)}


class Congestion(sj.SeparableModel):
    """Counts of trips on a road, where traffic deters traffic. p is the log of their mean."""

    parameters = (P("base"), P("toll"), P("delay", 0.1, lower=0))
    covariates, outcomes = ("toll", "lanes"), ("trips",)

    def psi(self, p, theta, row):
        load = jnp.exp(p) / (500 * row["lanes"])
        return theta["base"] - theta["toll"] * row["toll"] - theta["delay"] * load

    def loglik(self, p, theta, row):
        return poisson.logpmf(row["trips"], jnp.exp(p))

    def draw_covariates(self, key, n):
        toll, width = jax.random.uniform(key, (2, n))
        return {"toll": 5 * toll, "lanes": jnp.ceil(4 * width)}

    def draw_outcomes(self, key, p, theta, data):
        return {"trips": jax.random.poisson(key, jnp.exp(p))}


class Housing(sj.SeparableModel):
    """The house price, in dollars, at which a town's demand meets its supply."""

    parameters = (P("budget", 1.0, lower=0), P("supply", 1.0), P("sigma", 1.0, lower=0))
    covariates, outcomes = ("income", "land"), ("price",)

    def guess(self, theta, row):
        return row["income"]

    def residual(self, p, theta, row):
        return theta["budget"] * row["income"] / p - row["land"] * (p / 1e5) ** theta["supply"]

    def loglik(self, p, theta, row):
        return norm.logpdf(row["price"], p, theta["sigma"])

    def draw_covariates(self, key, n):
        income, land = jax.random.uniform(key, (2, n))
        return {"income": 40_000 + 80_000 * income, "land": 0.3 + land}

    def draw_outcomes(self, key, p, theta, data):
        return {"price": p + theta["sigma"] * jax.random.normal(key, p.shape)}


class Contest(sj.SeparableModel):
    """Three lobbies spend to win a prize, each with a chance in proportion. p is log spending."""

    parameters = (P("prize"), P("stake"), P("power", 0.5, 0, 1), P("sigma", 1.0, lower=0))
    covariates, outcomes = columns("stake", 3), columns("spending", 3)

    def guess(self, theta, row):
        return jnp.zeros(3)

    def psi(self, p, theta, row):
        chance = jax.nn.softmax(theta["power"] * p)
        value = theta["prize"] + theta["stake"] * gather(row, "stake")
        return value + jnp.log(theta["power"] * chance * (1 - chance))

    def loglik(self, p, theta, row):
        return norm.logpdf(jnp.log(gather(row, "spending")), p, theta["sigma"]).sum()

    def draw_covariates(self, key, n):
        return scatter("stake", jax.random.normal(key, (n, 3)))

    def draw_outcomes(self, key, p, theta, data):
        return scatter("spending", jnp.exp(p + theta["sigma"] * jax.random.normal(key, p.shape)))
