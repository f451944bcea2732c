"""True values for the gallery, from loud noise to faint, and an exact estimator for each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm

import seesjax as sj
from tests.gallery.coupled import Growth, LucasTree, Marriage, Sorting, Vineyard
from tests.gallery.separable import Bertrand, Congestion, Contest, Cournot, Housing, JobSearch


class SolvedGrowth(sj.SeparableModel):
    """Brock and Mirman's closed form: a share 1 − αβ of output is consumed."""

    parameters, covariates, outcomes = Growth.parameters, Growth.covariates, Growth.outcomes

    def psi(self, p, theta, row):
        return jnp.log(1 - theta["alpha"] * theta["beta"]) + theta["alpha"] * row["capital"]

    def loglik(self, p, theta, row):
        return norm.logpdf(row["consumption"], p, theta["sigma"])


class SolvedVineyard(sj.SeparableModel):
    """The price as a discounted sum of rents. After 60 years the climate is 0, to 5 digits."""

    parameters, covariates, outcomes = Vineyard.parameters, Vineyard.covariates, Vineyard.outcomes

    def psi(self, p, theta, row):
        years = jnp.arange(61)
        rents = theta["rent"] / (1 + 4 * (0.8**years * row["climate"] - theta["best"]) ** 2)
        return rents @ (0.9**years).at[-1].mul(10)

    def loglik(self, p, theta, row):
        return norm.logpdf(row["price"], p, theta["sigma"])


class Design(NamedTuple):
    """`solved` is the model in closed form, where `MLE()` cannot take the model itself."""

    model: object
    truth: dict
    rows: int = 500
    solved: object = None


def _with_noise(name, model, truth, sigmas, **rest):
    return {f"{name}, σ = {s:g}": Design(model, truth | {"sigma": s}, **rest) for s in sigmas}


DESIGNS = {
    **_with_noise("Bertrand", Bertrand(), {"quality": 2, "alpha": 1.5, "cost": 0.5}, (0.3, 1e-3)),
    **_with_noise(
        "Cournot", Cournot(), {"demand": 10, "income": 1, "cost": 2, "slope": 0.1}, (0.5, 1e-4)
    ),
    **_with_noise(
        "Job search", JobSearch(), {"leisure": 0.8, "offers": 0.3, "schooling": 0.05}, (0.2, 0.01)
    ),
    "Congestion": Design(Congestion(), {"base": 8, "toll": 0.2, "delay": 0.8}),
    **_with_noise("Housing", Housing(), {"budget": 4, "supply": 0.6}, (30_000, 100)),
    **_with_noise("Contest", Contest(), {"prize": -8, "stake": 0.7, "power": 0.7}, (0.5, 0.01)),
    **_with_noise("Lucas tree", LucasTree(), {"patience": 0.96, "aversion": 3}, (1, 1e-3)),
    "Sorting": Design(Sorting(), {"sunshine": 1, "crowding": 0.8}, 2000),
    "Marriage": Design(Marriage(), {"gain": -1, "age_gap": 0.2}, 200),
    **_with_noise(
        "Growth", Growth(), {"alpha": 0.35, "beta": 0.9}, (0.1, 1e-3), solved=SolvedGrowth()
    ),
    **_with_noise(
        "Vineyard", Vineyard(), {"rent": 2, "best": 0.7}, (1, 0.05), solved=SolvedVineyard()
    ),
}
