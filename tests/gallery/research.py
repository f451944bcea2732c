"""Six ordinary research models with no hints, each beside an estimator in plain NumPy.

A maker returns a `Case`. Its `reference()` gives the estimates and their standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from scipy import optimize, sparse, special

import seesjax as sj

P = sj.Parameter


class Case(NamedTuple):
    model: object
    data: dict
    reference: Callable
    options: dict = {}  # noqa: RUF012

    def gap(self, result):
        estimates, errors = self.reference()
        return np.max(np.abs(result.params.to_numpy() - estimates) / errors)


def settle(step, p):
    """Plain iteration, as a researcher would write it."""
    for _ in range(5000):
        new = step(p)
        if np.max(np.abs(new - p)) < 1e-13:
            break
        p = new
    return new


def differences(function, x, h):
    return np.stack([function(x + d) - function(x - d) for d in h * np.eye(len(x))], -1) / (2 * h)


def logit_mle(index, chose, size):
    def loss(theta):
        return -special.log_expit(np.where(chose, 1, -1) * index(theta)).sum()

    best = optimize.minimize(loss, np.zeros(size), method="BFGS", jac="3-point").x
    hessian = differences(lambda x: differences(loss, x, 1e-4), best, 1e-4)
    return best, np.sqrt(np.diagonal(np.linalg.inv(hessian)))


def normal_mle(misses, start, **options):
    fit = optimize.least_squares(misses, start, diff_step=1e-5, **options)
    sigma = np.sqrt(np.mean(fit.fun**2))
    errors = sigma * np.sqrt(np.diagonal(np.linalg.inv(fit.jac.T @ fit.jac)))
    return np.append(fit.x, sigma), np.append(errors, sigma / np.sqrt(2 * fit.fun.size))


class Network(sj.FiniteModel):
    """A person adopts more readily the more of their friends are likely to."""

    traits: jax.Array
    person: jax.Array
    friend: jax.Array
    share: jax.Array
    parameters = (P("taste", elements=3), P("peers"))
    covariates, outcomes = ("id",), ("adopts",)

    def guess(self, theta):
        return jnp.zeros(len(self.traits))

    def psi(self, p, theta):
        pull = self.share * jax.nn.sigmoid(p)[self.friend]
        around = jax.ops.segment_sum(pull, self.person, len(p))
        return self.traits @ theta["taste"] + theta["peers"] * around

    def loglik(self, p, theta, row):
        return jax.nn.log_sigmoid((2 * row["adopts"] - 1) * p[row["id"].astype(int)])

    def predict(self, p, theta, row):
        return {"adopts": jax.nn.sigmoid(p[row["id"].astype(int)])}

    def index(self, theta):
        n = len(self.traits)
        links = sparse.csr_array((self.share, (self.person, self.friend)), (n, n))
        own = self.traits @ theta[:3]
        return settle(lambda p: own + theta[3] * (links @ special.expit(p)), np.zeros(n))


def network(n=2000, peers=1.5):
    random = np.random.default_rng(11)
    degree = random.integers(1, 10, n)
    person = np.repeat(np.arange(n), degree)
    friend = (person + random.choice(np.r_[-49:0, 1:50], len(person))) % n
    traits = np.column_stack([np.ones(n), random.normal(0, 1.5, n), random.integers(2, size=n)])
    model = Network(traits, person, friend, 1 / degree[person])
    adopts = random.logistic(size=n) < model.index(np.array([-1, 1, 0.5, peers]))
    data = {"id": np.arange(n), "adopts": adopts}
    return Case(model, data, lambda: logit_mle(model.index, adopts, 4))


class Classrooms(sj.SeparableModel):
    """The same among classmates."""

    parameters = (P("level"), P("ability"), P("peers"))
    covariates, outcomes, market_column = ("ability",), ("passes",), "room"

    def guess(self, theta, row):
        return jnp.zeros_like(row["ability"])

    def psi(self, p, theta, row):
        chance = row["present"] * jax.nn.sigmoid(p)
        others = (chance.sum() - chance) / (row["present"].sum() - 1)
        return theta["level"] + theta["ability"] * row["ability"] + theta["peers"] * others

    def loglik(self, p, theta, row):
        return jax.nn.log_sigmoid((2 * row["passes"] - 1) * p)


def classrooms(rooms=300, largest=30, lecture=0):
    random = np.random.default_rng(12)
    sizes = np.append(random.integers(5, largest + 1, rooms), [lecture] * bool(lecture)).astype(int)
    room = np.repeat(np.arange(len(sizes)), sizes)
    ability = random.normal(size=len(sizes))[room] + random.normal(size=len(room))

    def index(theta):
        def respond(p):
            chance = special.expit(p)
            others = (np.bincount(room, chance)[room] - chance) / (sizes[room] - 1)
            return theta[0] + theta[1] * ability + theta[2] * others

        return settle(respond, np.zeros(len(room)))

    passes = random.logistic(size=len(room)) < index([-1, 1, 1.5])
    data = {"room": room, "ability": ability, "passes": passes}
    return Case(Classrooms(), data, lambda: logit_mle(index, passes, 3))


class Gravity(sj.FiniteModel):
    """p holds each region's log outward and inward resistance. The likelihood is a pseudo one."""

    frictions: jax.Array
    sales: jax.Array
    purchases: jax.Array
    normalised: bool = True
    parameters = (P("distance"), P("border"))
    covariates, outcomes = ("origin", "destination", "distance", "border"), ("flow",)

    def guess(self, theta):
        return jnp.zeros((len(self.sales), 2))

    def psi(self, p, theta):
        ease = jnp.tensordot(theta.vector, self.frictions, 1)
        outward = jnp.log(self.sales) - logsumexp(ease + p[None, :, 1], axis=1)
        inward = jnp.log(self.purchases) - logsumexp(ease + p[:, None, 0], axis=0)
        return jnp.column_stack([outward, inward.at[0].set(0) if self.normalised else inward])

    def loglik(self, p, theta, row):
        ends = p[row["origin"].astype(int), 0] + p[row["destination"].astype(int), 1]
        log_mean = ends + theta["distance"] * row["distance"] + theta["border"] * row["border"]
        return row["flow"] * log_mean - jnp.exp(log_mean)


def gravity(n=100, normalised=True):
    random = np.random.default_rng(13)
    east, north = random.uniform(0, 3000, (2, n))
    distance = np.log(30 + np.hypot(east[:, None] - east, north[:, None] - north))
    frictions = np.stack([distance, east[:, None] // 1000 != east // 1000])
    sales = random.lognormal(10, 1.2, n)
    purchases = sales * random.lognormal(0, 0.1, n)
    purchases *= sales.sum() / purchases.sum()

    def means(theta):
        ease = np.exp(np.tensordot(theta, frictions, 1))
        start = np.zeros(n)
        pull = np.exp(
            settle(lambda b: np.log(purchases / (sales / (ease @ np.exp(b)) @ ease)), start)
        )
        return (np.outer(sales / (ease @ pull), pull) * ease).ravel()

    flow = means([-1.1, -0.7]) * random.gamma(4, 0.25, n * n) * random.binomial(1, 0.9, n * n) / 0.9

    def reference():
        def loss(theta):
            mean = means(theta)
            return np.sum(mean - flow * np.log(mean)) / flow.sum()

        best = optimize.minimize(loss, [0, 0], method="BFGS", jac="3-point", tol=1e-8).x
        bread = np.linalg.inv(differences(lambda x: differences(loss, x, 1e-4), best, 1e-4))
        scores = differences(lambda x: np.log(means(x)), best, 1e-5) * (flow - means(best))[:, None]
        return best, np.linalg.norm(scores @ bread, axis=0) / flow.sum()

    origin, destination = np.indices((n, n)).reshape(2, -1)
    data = {"origin": origin, "destination": destination, "flow": flow}
    data |= {"distance": frictions[0].ravel(), "border": frictions[1].ravel()}
    model = Gravity(frictions, sales, purchases, normalised)
    return Case(model, data, reference, {"cov_type": "robust"})


NORMAL, CHANCES = np.polynomial.hermite_e.hermegauss(7)
CHANCES, LUCK, GROSS = CHANCES / CHANCES.sum(), np.exp(0.25 * NORMAL - 0.03125), 1.03
PREFERENCES = (P("risk", 1.5, 0.2, 10), P("patience", 0.9, 0.5, 0.97), P("noise", 0.1, 1e-3))


def step_back(theta, savings, rule, income=1.0):
    """Last year's rule, as (cash, consumption), by endogenous grid points."""
    later = np.interp(GROSS * savings[:, None] + income * LUCK, *rule)
    now = (theta[1] * GROSS * later ** -theta[0] @ CHANCES) ** (-1 / theta[0])
    return np.pad([savings + now, now], ((0, 0), (1, 0)))


class BufferStock(sj.ContinuousModel):
    """Log consumption by cash on hand. Nobody can borrow, so it has a kink."""

    parameters, covariates, outcomes = PREFERENCES, ("cash",), ("spent",)

    def domain(self):
        return 0.3, 8.0

    def guess(self, theta, state):
        return jnp.log(jnp.minimum(state[0], 0.9 + state[0] / 10))

    def psi(self, p, theta, state):
        cash = GROSS * (state - jnp.exp(p(state))) + LUCK[:, None]
        marginal = theta["patience"] * GROSS * jnp.exp(-theta["risk"] * jax.vmap(p)(cash)) @ CHANCES
        return jnp.minimum(-jnp.log(marginal) / theta["risk"], jnp.log(state[0]))

    def loglik(self, p, theta, row):
        return norm.logpdf(row["spent"], p(row["cash"]), theta["noise"])


def buffer_stock(n=3000):
    random, savings = np.random.default_rng(14), 12 * np.linspace(0, 1, 1500) ** 2
    cash = np.clip(random.lognormal(0.5, 0.5, n), 0.35, 6)

    def predicted(theta):
        spend_all = np.array([np.linspace(0, 100, 1501)] * 2)
        rule = settle(lambda rule: step_back(theta, savings, rule), spend_all)
        return np.log(np.interp(cash, *rule))

    spent = random.normal(predicted([2, 0.93]), 0.05)
    limits = {"bounds": ([0.2, 0.5], [10, 0.97])}

    def reference():
        return normal_mle(lambda theta: spent - predicted(theta), [1.5, 0.9], **limits)

    return Case(BufferStock(), {"cash": cash, "spent": spent}, reference)


SAVINGS = 25 * np.linspace(0, 1, 60) ** 2
EARNINGS = np.append(1.02 + 0.02 * np.arange(29), np.full(11, 0.7))


def spending(rule, cash):
    now = jnp.append(0, jnp.exp(rule))
    return jnp.interp(cash, np.append(0, SAVINGS) + now, now)


class LifeCycle(sj.FiniteModel):
    """p is log consumption at each of 40 ages and 60 levels of saving."""

    parameters, covariates, outcomes = PREFERENCES, ("age", "cash"), ("spent",)

    def guess(self, theta):
        return jnp.broadcast_to(jnp.log(0.9 + SAVINGS / 10), (40, 60))

    def psi(self, p, theta):
        cash = GROSS * SAVINGS[:, None] + EARNINGS[:, None, None] * LUCK
        later = jnp.concatenate([jax.vmap(spending)(p[1:], cash[:-1]), cash[-1:]])
        return (
            -jnp.log(theta["patience"] * GROSS * later ** -theta["risk"] @ CHANCES) / theta["risk"]
        )

    def loglik(self, p, theta, row):
        mean = jnp.log(spending(p[row["age"].astype(int)], row["cash"]))
        return norm.logpdf(row["spent"], mean, theta["noise"])


def life_cycle(n=4000):
    random = np.random.default_rng(15)
    age, cash = random.integers(40, size=n), np.clip(random.lognormal(0.7, 0.6, n), 0.3, 10)

    def predicted(theta):
        rule, logs = np.array([[0.0, 100.0]] * 2), np.zeros(n)
        for year in reversed(range(40)):
            rule = step_back(theta, SAVINGS, rule, EARNINGS[year])
            logs[age == year] = np.log(np.interp(cash[age == year], *rule))
        return logs

    spent = random.normal(predicted([2, 0.95]), 0.1)
    data = {"age": age, "cash": cash, "spent": spent}
    return Case(LifeCycle(), data, lambda: normal_mle(lambda t: spent - predicted(t), [1.5, 0.9]))


PRODUCTIVITY, CAPITAL = np.linspace(-1.2, 1.2, 9), np.linspace(-2.5, 2.5, 15)
FIRST_RULE = PRODUCTIVITY[:, None] / 5 - CAPITAL / 10
MOMENTS = tuple(f"moment{k}" for k in range(5))


def bilinear(xp, table, z, k):
    places = [(x - grid[0]) / (grid[1] - grid[0]) for x, grid in ((z, PRODUCTIVITY), (k, CAPITAL))]
    i, j = (
        xp.clip(xp.floor(x), 0, n - 2).astype(int) for x, n in zip(places, (9, 15), strict=True)
    )
    up, right = places[0] - i, places[1] - j
    low, high = (table[m, j] + right * (table[m, j + 1] - table[m, j]) for m in (i, i + 1))
    return low + up * (high - low)


def euler_errors(xp, growth, theta):
    cost, persistence, sigma = theta
    z = persistence * PRODUCTIVITY[:, None, None] + sigma * NORMAL
    k = (CAPITAL + growth)[..., None]
    rate = xp.expm1(bilinear(xp, growth, z, k))
    benefit = (1 / 0.95 - 0.85) * xp.exp(z - 0.4 * k) + 0.85 + cost * rate * (1 + rate / 2)
    return 1 + cost * xp.expm1(growth) - 0.95 * benefit @ CHANCES


def next_year(xp, rule, theta, state, shock):
    z, k = theta[1] * state[0] + theta[2] * shock, state[1]
    growth = bilinear(xp, rule, z, k)
    return (z, k + growth), (growth, z - 0.4 * k)


def firm_moments(xp, growth, profit):
    g, r = growth[20:], profit[20:]
    products = [100 * g * g, 100 * g[1:] * g[:-1], 10 * r * r, 10 * r[1:] * r[:-1], 30 * g * r]
    return xp.stack([each.mean(axis=0) for each in products], axis=-1)


class Investment(sj.FiniteModel):
    """Capital's growth under convex adjustment costs, fitted to the moments of a panel."""

    shocks: jax.Array
    parameters = (
        P("cost", 1.0, 0.1, 20),
        P("persistence", 0.5, 0, 0.95),
        P("sigma", 0.15, 0.01, 1),
    )
    covariates, outcomes = (), MOMENTS

    def guess(self, theta):
        return jnp.asarray(FIRST_RULE)

    def residual(self, p, theta):
        return euler_errors(jnp, p, theta.vector)

    def moments(self, p, theta, row):
        born = (jnp.zeros(self.shocks.shape[1]),) * 2
        _, panel = jax.lax.scan(
            lambda *now: next_year(jnp, p, theta.vector, *now), born, self.shocks
        )
        return jnp.stack([row[name] for name in MOMENTS]) - firm_moments(jnp, *panel).mean(axis=0)


def investment(n=500):
    real, simulated = np.random.default_rng(16).normal(size=(2, 30, n))

    def firms(theta, shocks):
        def errors(x):
            return euler_errors(np, x.reshape(9, 15), theta).ravel()

        rule = optimize.root(errors, FIRST_RULE.ravel(), tol=1e-12).x.reshape(9, 15)
        state, years = np.zeros((2, n)), []
        for shock in shocks:
            state, year = next_year(np, rule, theta, state, shock)
            years.append(year)
        return firm_moments(np, *np.moveaxis(years, 1, 0))

    seen = firms([2, 0.7, 0.2], real)

    def reference():
        whiten = np.linalg.inv(np.linalg.cholesky(np.cov(seen.T, ddof=0) / n))
        fit = optimize.least_squares(
            lambda theta: whiten @ (seen - firms(theta, simulated)).mean(axis=0),
            [1, 0.5, 0.15],
            diff_step=1e-5,
            bounds=([0.1, 0, 0.01], [20, 0.95, 1]),
        )
        return fit.x, np.sqrt(np.diagonal(np.linalg.inv(fit.jac.T @ fit.jac)))

    return Case(Investment(simulated), dict(zip(MOMENTS, seen.T, strict=True)), reference)


CASES = {
    f.__name__: f for f in (network, classrooms, gravity, buffer_stock, life_cycle, investment)
}
