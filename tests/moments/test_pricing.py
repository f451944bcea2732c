"""What a plain logit implies has closed forms, against which `Pricing` is checked."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import seesjax as sj

LogitDemand, Pricing = sj.models.LogitDemand, sj.models.Pricing
TERMS = {"endogenous": "prices", "instruments": "w + I(w**2)"}


def draw(slope=-2.0, level=1.0):
    random = np.random.default_rng(0)
    x, w, xi = random.normal(size=(3, 160))
    table = pd.DataFrame({"market_ids": np.arange(160) // 4, "x": x, "w": w})
    table["firm_ids"], table["prices"] = np.tile([0, 0, 1, 2], 40), 2 + 0.3 * w + 0.05 * xi
    odds = np.exp(level + x + slope * table.prices + 0.2 * xi)
    return table.assign(shares=odds / (1 + odds.groupby(table.market_ids).transform("sum")))


def fit(table, linear="x + prices", **options):
    return sj.fit(LogitDemand(linear, **TERMS), table, weighting="one-step", **options)


def outside(table):
    return 1 - table.groupby("market_ids").shares.transform("sum")


def markups(shares, firms, alpha):
    return -1 / (alpha * (1 - pd.Series(shares).groupby(firms).transform("sum").to_numpy()))


def words(table):
    return " ".join(str(table).split())


@pytest.fixture(scope="module")
def result():
    return fit(draw())


def test_surplus_profits_and_concentration(result):
    table, alpha, pricing = draw(), result.params["prices"], Pricing(result)
    surplus = np.log(outside(table)[::4].to_numpy()) / alpha
    np.testing.assert_allclose(pricing.surplus()["estimate"], surplus)
    error = surplus * result.std_errors["prices"] / -alpha
    np.testing.assert_allclose(pricing.surplus()["std_error"], error)
    firms = table.groupby(["market_ids", "firm_ids"]).shares.sum().unstack()
    profits = -firms / (alpha * (1 - firms))
    np.testing.assert_allclose(pricing.profits()["estimate"], profits.sum(axis=1))
    np.testing.assert_allclose(pricing.profits(0)["estimate"], profits[0])
    index = 1e4 * (firms**2).sum(axis=1) / firms.sum(axis=1) ** 2
    np.testing.assert_allclose(pricing.concentration()["estimate"], index)


def test_products_that_are_changed_removed_and_added(result):
    table, (_, beta, alpha) = draw(), result.params
    # In the first market: one product goes, one improves, and a new firm copies a third.
    later = pd.concat([table.drop(0), table.loc[[3]].assign(firm_ids=9)])
    later.loc[1, "x"] += 0.5
    first, new = table[:4], later[later.market_ids == 0]
    costs = (first.prices - markups(first.shares.values, first.firm_ids.values, alpha))[new.index]
    rest = (np.log(table.shares / outside(table)) - beta * table.x - alpha * table.prices)[
        new.index
    ]

    def odds(prices):
        return np.exp(rest.values + beta * new.x.values + alpha * prices)

    def gap(prices):
        shares = odds(prices) / (1 + odds(prices).sum())
        return prices - costs.values - markups(shares, new.firm_ids.values, alpha)

    prices = optimize.root(gap, new.prices, tol=1e-12).x
    after = Pricing(result).after(products=later)
    found = after.prices()["estimate"].to_numpy()
    np.testing.assert_allclose(found[later.market_ids == 0], prices)
    np.testing.assert_allclose(found[later.market_ids > 0], table.prices[4:])
    gain = -(np.log1p(odds(prices).sum()) + np.log(outside(table)[0])) / alpha
    changes = after.surplus(change=True)["estimate"]
    np.testing.assert_allclose(changes, np.r_[gain, np.zeros(39)], atol=1e-9)


def test_a_price_may_enter_through_any_formula():
    table = draw()
    result = fit(table, "x + prices + I(prices**2)")
    slope = result.params.iloc[2] + 2 * result.params.iloc[3] * table.prices
    expected = slope * table.prices * (1 - table.shares)
    np.testing.assert_allclose(Pricing(result).elasticities()["estimate"], expected, rtol=1e-6)


def test_a_product_that_lacks_an_instrument_keeps_its_share():
    table = draw()
    kept = np.arange(160) % 7 > 0
    result = fit(table.assign(w=table.w.where(kept)), missing="drop")
    x = np.c_[np.ones(160), table.x, table.prices][kept]
    z = np.c_[np.ones(160), table.x, table.w, table.w**2][kept]
    y = np.log(table.shares / outside(table))[kept]
    np.testing.assert_allclose(result.params, np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0])
    assert "Dropped 23 of 160 rows" in words(result.summary())
    assert len(Pricing(result).costs()) == 160


def test_doubtful_inputs_are_named(result):
    with pytest.raises(ValueError, match="7"):
        Pricing(result).merger({1: 7})
    rising = fit(draw(slope=1.0, level=-5.0))
    assert "slopes upward in its own price for 160 of 160" in words(rising.summary())
    with pytest.raises(sj.ModelError, match="slopes upward"):
        Pricing(rising).merger({1: 0})
    assert "costs are negative" in words(Pricing(fit(draw(slope=-0.3, level=-2.0))).costs())
    assert "WARNING" not in words(result.summary())


def test_sums_and_differentiation_instruments():
    table = draw()
    gaps = table.x.values[None] - table.x.values[:, None]
    together = np.equal.outer(*2 * [table.market_ids.values]) & ~np.eye(160, dtype=bool)
    own = np.equal.outer(*2 * [table.firm_ids.values])
    differences = sj.models.differentiation_instruments
    for found, pairs in [
        (sj.models.characteristic_sums(table, "0 + x"), table.x.values[None]),
        (differences(table, "0 + x", version="quadratic"), gaps**2),
        (differences(table, "0 + x"), abs(gaps) < gaps[together].std()),
    ]:
        np.testing.assert_allclose(found.own_x, (pairs * (together & own)).sum(axis=1))
        np.testing.assert_allclose(found.rival_x, (pairs * (together & ~own)).sum(axis=1))


def test_the_optimal_instrument_of_a_logit_is_the_predicted_price(result):
    table = draw()
    z = np.c_[np.ones(160), table.x, table.w, table.w**2]
    predicted = z @ np.linalg.lstsq(z, table.prices)[0]
    found = sj.models.optimal_instruments(result)
    assert list(found) == ["demand0"]
    np.testing.assert_allclose(found.demand0 / predicted, found.demand0[0] / predicted[0])
