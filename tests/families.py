"""The settings of a small study in each family of models. None needs real data."""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests.careers import oracle
from tests.cases import SIZE_MOVES, entry_game
from tests.moments import markets


def monopoly():
    return {"model": sj.models.Monopoly(), "params": {"theta": 1.0}, "n": 1000}


def entry():
    counties = sj.datasets.simulated_counties()
    truth = counties.attrs["parameters"]
    return {"model": entry_game(), "params": truth, "n": len(counties), "covariates": counties}


def bus():
    return {"model": sj.models.BusEngine(), "params": {"RC": 10.0, "theta11": 2.3}, "n": 8000}


def hidden_types():
    model = sj.models.Mixture(sj.models.BusEngine(50, 0.95), ["RC"], "bus")
    truth = {"type1:RC": 4.0, "type2:RC": 7.0, "theta11": 20.0, "share2:Intercept": 0.3}
    return {"model": model, "params": truth, "n": 300, "periods": 60}


def large_game(firms=12):
    active, lagged = ([f"{stem}{i}" for i in range(firms)] for stem in "al")
    model = sj.models.DynamicEntryGame(active, lagged, "size", SIZE_MOVES)
    costs = dict(zip(model.names, np.linspace(-1.75, -1.05, firms), strict=False))
    truth = costs | {"size": 1.0, "competition": 2.0, "entry_cost": 4.0}
    return {"model": model, "params": truth, "n": 6400}


def demand(markets=2000):
    """Markets of four to ten products, whose prices rise with their unobserved quality.

    Each has a twin of the opposite quality, so the instruments are exactly valid in the pool.
    """
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(markets), random.integers(4, 11, markets))
    x, cost, quality = random.normal(size=(3, len(ids)))
    pool = pd.DataFrame({"market_ids": ids, "x": x, "cost": cost, "xi": 0.2 * quality})
    by_market = pool.groupby("market_ids").x
    pool["distance"] = (x - by_market.transform("mean")) ** 2 + by_market.transform("var", ddof=0)
    pool = pd.concat([pool, pool.assign(market_ids=ids + markets, xi=-pool.xi)])
    model = sj.models.LogitDemand(
        linear="x + prices",
        endogenous="prices",
        instruments="cost + I(x**2) + distance + x:cost",
        random="0 + x",
        quality="xi",
        quality_sd=0.2,
    )
    truth = {"Intercept": 1.0, "x": 1.0, "prices": -1.0, "sigma:x": 1.0}
    pool = pool.assign(prices=3 + 0.5 * pool.cost + pool.xi)
    return {"model": model, "params": truth, "n": 200, "covariates": pool}


def auction():
    model = sj.models.LogNormalAuction(kinds=["weak", "strong"], support=(0.5, 2.6))
    truth = {"weak:mu": 0.0, "weak:sigma": 0.25, "strong:mu": 0.25, "strong:sigma": 0.3}
    mixes = {"weak": 1, "strong": 1}, {"weak": 3, "strong": 1}, {"weak": 2, "strong": 3}
    return {"model": model, "params": truth, "n": 900, "covariates": model.lineup(*mixes)}


def careers():
    model, truth = oracle.design()
    return {"model": model, "params": truth, "n": 1000, "covariates": oracle.FIRST.assign(period=0)}


SMALL = {
    "monopoly": monopoly,
    "entry": entry,
    "bus": bus,
    "hidden_types": lambda: hidden_types() | {"n": 100},
    "game": lambda: large_game(3) | {"n": 2000},
    "demand": lambda: demand(100) | {"n": 50},
    "supply": markets.with_everything,
    "survey": markets.with_a_survey,
    "auction": lambda: auction() | {"n": 300},
    "careers": careers,
}
"""Every family, at a size that a test can afford."""

_COSTLY = ("supply", "survey", "careers")


def names(*costly):
    """As a test's parameters. Those that take long run only under --exhaustive."""
    rare = (*_COSTLY, *costly)
    return [pytest.param(x, marks=[pytest.mark.exhaustive] * (x in rare)) for x in SMALL]
