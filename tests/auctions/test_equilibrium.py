"""Equilibria at known parameters, against exact values and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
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
