"""A factor, reserves, rounding and splines, on bids that NumPy made."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import kstest, norm, t

import seesjax as sj
from benchmarks.auctions import DESIGNS, WIDE, equal_bidders, recover
from seesjax.models import LogNormalAuction, SplineAuction

EXHAUSTIVE = pytest.mark.exhaustive
TRUTH = {"mu": 0.0, "sigma": 0.2, "heterogeneity": 0.3}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[EXHAUSTIVE] * (x != "rounded")) for x in DESIGNS]
)
def test_estimates_are_near_the_truth(name):
    result, errors = recover(name, 600)
    notes = "\n".join(result.summary().notes)
    assert result.converged and errors.abs().max() < 3 and "WARNING" not in notes
    assert ("100% of the bids count as rounded" in notes) == ("step" in DESIGNS[name][0])


def test_posterior_factors_match_a_sum_over_a_fine_grid():
    bids = equal_bidders(40, factor=0.3)
    bids.loc[bids["auction"] == 39, "bid"] *= [1, 1, 1, 1, 1, 50]
    found = LogNormalAuction(support=WIDE, heterogeneity=True).posterior(TRUTH, bids)
    assert found["stray"].idxmax() == 39 and found["factor"].isna().sum() == 1

    values, logs = np.geomspace(*WIDE, 4001)[1:], np.linspace(-1.5, 1.5, 6001)
    ranks = norm.cdf(np.log(values), 0, 0.2) - norm.cdf(np.log(WIDE[0]), 0, 0.2)
    for auction, own in list(bids.groupby("auction")["bid"])[:-1]:
        winning = ranks ** (len(own) - 1)
        margins = cumulative_trapezoid(winning, values, initial=0) / winning + 1e-9
        # The first-order condition gives the density of the log bid.
        curve = values - margins
        density = curve * ranks / ((len(own) - 1) * margins)
        chances = [np.interp(np.log(b) - logs, np.log(curve), density, 0, 0) for b in own]
        weights = norm.pdf(logs, 0, 0.3) * np.prod(chances, axis=0)
        mean = np.average(np.exp(logs), weights=weights)
        spread = np.sqrt(np.average((np.exp(logs) - mean) ** 2, weights=weights))
        assert found.loc[auction, "factor"] == pytest.approx(mean, rel=3e-3)
        assert found.loc[auction, "factor_std"] == pytest.approx(spread, rel=0.03)


@pytest.mark.parametrize(
    "name", ["reserve", *(pytest.param(x, marks=EXHAUSTIVE) for x in ("factor", "ceiling"))]
)
def test_values_and_quantiles_at_the_truth(name):
    design, arguments = DESIGNS[name]
    model, bids = LogNormalAuction(support=WIDE, **arguments), equal_bidders(600, **design)
    implied = model.values({x: TRUTH[x] for x in model.names}, bids)
    errors = implied["value"] / bids["value"] - 1
    assert abs(errors.mean()) < 0.005 and errors.notna().mean() > 0.99
    assert errors.abs().median() < (0.02 if "factor" in design else 5e-4)
    assert kstest(implied["quantile"].groupby(bids["auction"]).first(), "uniform").pvalue > 0.01


@EXHAUSTIVE
def test_the_data_choose_knots_only_where_values_are_not_lognormal():
    model = SplineAuction(support=WIDE)
    assert len(model.select(equal_bidders(1500)).fixed) == 3
    bids = equal_bidders(1500, sigma=0.12, cdf=t(3).cdf)
    result = model.select(bids)
    assert result.converged and not result.fixed
    assert model.misfit(result).loc["all bids", "misfit"] < 0.02
    assert (model.values(result)["value"] / bids["value"] - 1).abs().median() < 0.005


@EXHAUSTIVE
def test_a_study_with_every_option_is_kept_and_matches_its_fits(tmp_path):
    options = {"reserve": 0.9, "potential": "n", "rounding": 0.02, "heterogeneity": True}
    model = LogNormalAuction(kinds=["a"], support=WIDE, **options)
    truth = {"a:mu": 0.0, "a:sigma": 0.2, "heterogeneity": 0.15}
    design = {"n": 300, "covariates": model.lineup({"a": 3}), "estimators": sj.SEES()}
    study = sj.monte_carlo(model, truth, **design, replications=2, store=tmp_path / "store")
    rows = sj.load(tmp_path / "store").estimates
    assert rows["converged"].all()
    assert (abs(rows["estimate"] - rows["parameter"].map(truth)) < 3 * rows["std_error"]).all()

    bids = study.sample(1)
    assert bids["bid"].isna().mean() == pytest.approx(norm.cdf(np.log(0.9) / 0.25), abs=0.06)
    # A bidder who stayed out may have a row with no bid, or no row at all.
    for data in bids, bids.dropna():
        result = sj.fit(model, data)
        np.testing.assert_allclose(result.params, rows["estimate"][3:], atol=1e-6)
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(sj.load(tmp_path / "fit").summary(), result.summary())
    assert sj.load(tmp_path / "fit").summary().notes == result.summary().notes
    with pytest.raises(sj.ModelError, match="a row for each potential bidder"):
        result.simulate()
