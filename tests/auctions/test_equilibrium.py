"""Equilibria at known parameters, against exact values and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import lognorm

import seesjax as sj
from benchmarks.auctions import (
    KINDS,
    LOGNORMAL,
    LOGNORMAL_CASES,
    POWER_CASES,
    PowerAuction,
    by_kind,
)

POWER = PowerAuction(kinds=KINDS, support=(0, 1))
EXHAUSTIVE = pytest.mark.exhaustive


def expected(powers, counts):
    return POWER.performance(by_kind(powers), by_kind(counts))["estimate"].droplevel("mix")


@pytest.mark.parametrize(("powers", "counts", "top", "revenue"), POWER_CASES)
def test_power_top_bids_and_revenues(powers, counts, top, revenue):
    found = expected(powers, counts)
    assert found["top_bid"] == pytest.approx(top, abs=1e-6)
    assert found["revenue"] == pytest.approx(revenue, abs=1e-6)


@pytest.mark.parametrize(("support", "counts", "top"), LOGNORMAL_CASES)
def test_lognormal_top_bids(support, counts, top):
    bids = sj.models.LogNormalAuction(kinds=KINDS, support=support).bids(LOGNORMAL, by_kind(counts))
    np.testing.assert_allclose(bids.iloc[[0, -1]], [[support[0]] * 2, [top] * 2], atol=1e-6)
    assert (bids["weak"] >= bids["strong"] - 1e-7).all()


@pytest.mark.parametrize("counts", [(3, 0), (0, 3)])
def test_a_mix_of_one_kind_is_efficient_and_earns_the_second_price(counts):
    found, k = expected((2, 0.7), counts), 2 if counts[0] else 0.7
    assert found["top_bid"] == pytest.approx(2 * k / (2 * k + 1), abs=1e-8)
    assert found["markup"] == pytest.approx(1 / (2 * k), abs=1e-6)
    assert abs(found["advantage"]) < 1e-6 and abs(found["inefficiency"]) < 1e-6


def test_inefficiency_matches_the_tabulated_inverse_bids(data_dir):
    table = pd.read_csv(data_dir / "auctions" / "power_inverse_bids.csv")
    table = table.query("k1 == 1 and n1 == 1 and k2 == 2 and n2 == 1")
    weak, strong = (np.r_[0, table[name], 1] for name in ("value1", "value2"))
    # The weak bidder wins wrongly when the strong one's value is between its own and the match.
    found = expected((1, 2), (1, 1))
    assert found["inefficiency"] == pytest.approx(np.trapezoid(strong**2 - weak**2, weak), rel=0.02)
    assert found["second_price"] == pytest.approx(5 / 12)


def test_one_kind_matches_the_closed_form_when_the_lowest_bid_wins():
    model, law = (
        sj.models.LogNormalAuction(support=(0.4, 3), winner="lowest"),
        lognorm(0.3, scale=1),
    )
    costs = np.array([0.4, 0.7, 1.0, 1.6, 2.8])

    def winning(cost):
        return (law.cdf(3) - law.cdf(cost)) ** 3

    exact = [c + quad(winning, c, 3, epsabs=0)[0] / winning(c) for c in costs]
    found = model.bids({"mu": 0, "sigma": 0.3}, 4, costs)
    np.testing.assert_allclose(found["bidder"], exact, atol=1e-7)


def test_three_kinds_each_bid_a_best_response():
    mix, mus, sigmas = {"a": 2, "b": 1, "c": 1}, (0, 0.2, 0.3), (0.3, 0.2, 0.25)
    params = {f"{k}:mu": x for k, x in zip(mix, mus, strict=True)}
    params |= {f"{k}:sigma": x for k, x in zip(mix, sigmas, strict=True)}
    table = sj.models.LogNormalAuction(kinds=list(mix), support=(0.5, 2.6)).bids(params, mix)
    offers, below = np.linspace(0.5, table.iloc[-1, 0], 4000)[1:], {}
    for kind, mu, sigma in zip(mix, mus, sigmas, strict=True):
        cdf = lognorm(sigma, scale=np.exp(mu)).cdf
        below[kind] = cdf(np.interp(offers, table[kind], table.index)) - cdf(0.5)
    for kind in mix:
        winning = np.prod([below[k] ** (n - (k == kind)) for k, n in mix.items()], axis=0)
        for value, bid in table[kind].iloc[100:400:60].items():
            assert offers[np.argmax((value - offers) * winning)] == pytest.approx(bid, abs=3e-3)


@pytest.mark.parametrize(
    ("winner", "outside"), [("highest", 0.6), pytest.param("lowest", 1.5, marks=EXHAUSTIVE)]
)
def test_the_best_reserve_for_equal_bidders_is_myersons(winner, outside):
    model, law = sj.models.LogNormalAuction(support=(0.4, 3), winner=winner), lognorm(0.3)
    best = law.cdf(3 if winner == "highest" else 0.4)
    exact = brentq(lambda r: r - (best - law.cdf(r)) / law.pdf(r) - outside, 0.5, 2)
    bidding = abs(best - law.cdf(exact)) / (law.cdf(3) - law.cdf(0.4))
    for bidders in 2, 12:
        found = model.optimal_reserve({"mu": 0, "sigma": 0.3}, bidders, outside)["estimate"]
        assert found["reserve"] == pytest.approx(exact, abs=1e-8)
        assert found["sale"] == pytest.approx(1 - (1 - bidding) ** bidders, abs=1e-8)


def test_unequal_bidders_best_respond_under_a_reserve():
    model, reserve = sj.models.LogNormalAuction(kinds=KINDS, support=(0.6, 2.0)), 1.05
    table = model.bids(LOGNORMAL, by_kind((1, 1)), reserve=reserve)
    assert table[:reserve].isna().all(axis=None)
    table = table.dropna()
    offers = np.linspace(reserve, table.iloc[-1, 0], 4000)
    for kind, rival in KINDS, KINDS[::-1]:
        cdf = lognorm(0.3, scale=np.exp(LOGNORMAL[f"{rival}:mu"])).cdf
        winning = cdf(np.interp(offers, table[rival], table.index)) - cdf(0.6)
        for value, bid in table[kind].iloc[20:250:40].items():
            assert offers[np.argmax((value - offers) * winning)] == pytest.approx(bid, abs=3e-3)


@EXHAUSTIVE
def test_revenue_under_a_reserve_and_its_peak():
    found = POWER.performance(by_kind((1, 1)), by_kind((1, 1)), reserve=[0, 0.5])["estimate"]
    np.testing.assert_allclose(found[["revenue", "sale"]], [1 / 3, 5 / 12, 1, 3 / 4], atol=1e-7)
    powers, mix = by_kind((1, 4)), by_kind((1, 1))
    best = POWER.optimal_reserve(powers, mix)["estimate"]
    near = POWER.performance(powers, mix, reserve=best["reserve"] + np.array([0, 0.005, -0.005]))
    peak, above, below = near.loc["revenue", "estimate"]
    assert peak == pytest.approx(best["revenue"], abs=1e-6)
    assert peak - above == pytest.approx(peak - below, rel=0.1) and peak > above
