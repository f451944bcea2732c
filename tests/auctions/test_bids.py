"""What needs no equilibrium: reading and censoring bids, and the two-step estimator."""

import jax
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.io.readers.auctions import read_caltrans, read_timber
from seesjax.models import LogNormalAuction, SplineAuction
from seesjax.models.auctions.censoring import censor, regress
from seesjax.models.auctions.rounding import find_steps

MODEL = LogNormalAuction(kinds=["weak", "strong"], support=(0.5, 2.6))


def lettings(**changes):
    columns = {
        "auction": ["A", "B", "A", "B", "C", "C"],
        "kind": ["weak", "strong"] * 3,
        "bid": [0.9, 1.0, 1.1, 1.2, 0.8, 1.3],
    }
    return pd.DataFrame(columns | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"auction": list("ABABCA")}, "Auction 'C' has only one bid"),
        ({"kind": ["weak"] * 3 + ["medium", "strong", "weak"]}, "'B' has .* unknown kind 'medium'"),
        ({"bid": [1, 1.1, 1, 1, 0, 1]}, "Auction 'C' has a bid of 0"),
        ({"bid": [1, 1.1, -2, 1, 1, 1]}, "Auction 'A' has a bid of -2"),
        ({"bid": np.arange(100, 106)}, "outside the support"),
        ({"bid": 1.0}, "Every bid is 1"),
        ({"kind": "weak"}, "No bidder is of the kind 'strong'"),
    ],
)
def test_bad_bids_are_refused(changes, message):
    with pytest.raises(sj.DataError, match=message):
        sj.fit(MODEL, lettings(**changes))


def test_a_covariate_must_describe_the_auction_and_vary():
    model = LogNormalAuction(support=(0.5, 2.6), scale="x")
    with pytest.raises(sj.DataError, match="Auction 'B' has several values of 'x'"):
        sj.fit(model, lettings(x=[1, 2, 1, 3, 4, 4]))
    with pytest.raises(sj.DataError, match="x"):
        sj.fit(model, lettings(x=1.0))


def test_bad_arguments_are_refused():
    params = dict.fromkeys(MODEL.names, 0.2)
    for call, message in [
        (lambda: LogNormalAuction(support=(2, 1)), "lowest < highest"),
        (lambda: LogNormalAuction(support=(0, 1)), "above 0"),
        (lambda: LogNormalAuction(kinds=["a", "a"]), "once"),
        (lambda: LogNormalAuction(winner="first"), "winner"),
        (lambda: MODEL.bids(params, {"weak": 1}), "at least two bidders"),
        (lambda: MODEL.bids(params, {"week": 2}), "not among the kinds"),
        (lambda: MODEL.bids(params, {"weak": 2}, [0.1]), "in the support"),
        (lambda: LogNormalAuction().bids({"mu": 0, "sigma": 1}, 2), "result.model"),
        (lambda: sj.simulate(MODEL, params, 10), "lineup"),
        (lambda: LogNormalAuction(heterogeneity=0.3), "`fixed` can hold"),
        (lambda: LogNormalAuction(potential="n"), "give `reserve` too"),
        (lambda: LogNormalAuction(kinds=["a", "b"], reserve=1, potential="n"), "each kind"),
        (lambda: LogNormalAuction(reserve=-1), "reserve"),
        (lambda: SplineAuction(knots=[1, 0]), "rising"),
        (lambda: MODEL.performance(params, {"weak": 2}, reserve=3), "Nobody would meet"),
        (lambda: MODEL.posterior(params, lettings()), "heterogeneity=True"),
        (lambda: LogNormalAuction(winner="lowest").optimal_reserve({}, 2), "`outside`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"floor": [0.5, 0.5, 0.6, 0.5, 0.5, 0.5]}, "'A' has several values of 'floor'"),
        ({"floor": 1.05}, "'A' has a bid below its reserve"),
        ({"n": [3, 1, 3, 1, 3, 3]}, "'B' has more rows than potential bidders"),
        ({"n": [3, 3, 3, 3, 3, 4]}, "'C' has several values of 'n'"),
    ],
)
def test_bad_reserves_are_refused(changes, message):
    model = LogNormalAuction(support=(0.5, 2.6), reserve="floor", potential="n")
    with pytest.raises(sj.DataError, match=message):
        sj.fit(model, lettings(**{"floor": 0.5, "n": 3} | changes))


def test_a_missing_bid_drops_its_auction_unless_the_bidder_may_have_stayed_out():
    data = lettings(bid=[0.9, 1.0, np.nan, 1.2, 0.8, 1.3], n=3)
    assert np.exp(sj.prepare(MODEL, data, missing="drop")[1]["log_bid"]).tolist() == pytest.approx(
        [1.0, 1.2, 0.8, 1.3]
    )
    rows = sj.prepare(LogNormalAuction(support=(0.5, 2.6), reserve=0.7, potential="n"), data)[1]
    assert rows["made"].tolist() == [1, 1, 0, 1, 1, 1] and rows["unlisted"].sum() == 3


def test_rounding_is_found_in_its_common_forms():
    rng, auctions = np.random.default_rng(0), np.arange(3000) // 3
    exact = np.exp(0.1 * rng.normal(size=3000))
    large, some = 1e6 * exact * np.exp(rng.normal(size=1000))[auctions], rng.random(3000) < 0.3
    assert find_steps(exact, auctions) is None and find_steps(large.round(), auctions) is None
    for step in 0.01, 0.05, 0.25:
        rounded = (np.round(exact / step) * step).astype(np.float32).astype(float)
        np.testing.assert_allclose(find_steps(rounded, auctions), step)
    digits = 10 ** (np.floor(np.log10(large)) - 1)
    found = find_steps(np.round(large / digits) * digits, auctions)
    assert np.isclose(found, digits).mean() > 0.97
    found = find_steps(np.where(some, np.round(exact / 0.05) * 0.05, exact), auctions)
    assert np.isclose(found[some], 0.05).mean() > 0.99 and np.median(found[~some]) < 1e-5


def uniform_auctions(count, lowest=False):
    """Three bidders with uniform values on (1, 2), scaled by exp(x / 2)."""
    rng = np.random.default_rng(0)
    x, draws = np.repeat(rng.normal(3, 1, count), 3), rng.uniform(size=3 * count)
    bids = 1 + (1 + 2 * draws) / 3 if lowest else 1 + 2 * draws / 3
    columns = {"bid": bids * np.exp(x / 2), "value": (1 + draws) * np.exp(x / 2)}
    return pd.DataFrame({"auction": np.arange(3 * count) // 3, "x": x, **columns})


@pytest.mark.parametrize("winner", ["highest", "lowest"])
def test_the_two_step_estimator_recovers_uniform_values(winner):
    data = uniform_auctions(3000, winner == "lowest")
    errors = LogNormalAuction(winner=winner, scale="x").two_step(data)["value"] / data["value"] - 1
    assert errors.notna().mean() > 0.8
    assert errors.abs().median() < 0.005


def test_kinds_and_a_support_come_from_the_data_whatever_the_strays():
    data = uniform_auctions(200).assign(firm=np.arange(600) % 2)
    model = LogNormalAuction(kind="firm", scale="x")
    clean, _ = sj.prepare(model, data)
    values = data["value"] * np.exp((clean.centre[0] - data["x"]) / 2)
    assert clean.names == ("0:mu", "0:sigma", "1:mu", "1:sigma", "scale:x")
    assert clean.support[0] < values.min() and values.max() < clean.support[1]
    data.loc[[0, 9], "bid"] *= [1e6, 1e-6]
    np.testing.assert_allclose(sj.prepare(model, data)[0].support, clean.support, rtol=0.02)


def test_censoring_counts_weights_as_repeats_and_resists_strays():
    rng = np.random.default_rng(0)
    x, mix = rng.normal(size=(400, 1)), np.r_[np.zeros(398, int), 1, 1]
    log_bid = x[:, 0] / 2 + 0.1 * rng.normal(size=400) + 20 * (np.arange(400) < 3)
    data = {"scale": x, "mix": mix, "kind": 0 * mix, "log_bid": log_bid}
    counts = np.r_[1, 1, 1, rng.integers(0, 3, 395), 1, 1]
    found = jax.jit(
        lambda data, w: censor(data, w, regress(data, w, (2, 1)).slopes, 2, (0.05, 0.1))
    )(data, 1.0 * counts)
    assert found.slopes[0] == pytest.approx(0.5, abs=0.02)
    residuals = log_bid - x @ np.asarray(found.slopes)
    many = np.sort(np.repeat(residuals[:398], counts[:398]))
    outer = many[[int(np.ceil(len(many) / 20)) - 1, -int(np.ceil(len(many) / 10))]]
    cuts = many[many > outer[0]][0], many[many < outer[1]][-1]
    np.testing.assert_allclose(found.thresholds, [cuts, [-np.inf, residuals[398:].min()]])


def test_the_real_bids(data_dir):
    assert len(read_timber(data_dir)) == 60_758
    bids = read_caltrans(data_dir)
    model = LogNormalAuction(
        bid="ranked_bid", kinds=["small", "large"], winner="lowest", scale="np.log(estimate)"
    )
    assert bids["auction"].nunique() == 639
    assert len(sj.prepare(model, bids)[0].bidders.mixes) == 63
    small = (bids["kind"] == "small").groupby(bids["auction"])
    chosen = (small.transform("sum") == 1) & (small.transform("size") == 4)
    markups = model.two_step(bids)["markup"][chosen].groupby(bids["kind"]).median()
    np.testing.assert_allclose(markups[["small", "large"]], [0.153, 0.123], atol=0.015)
