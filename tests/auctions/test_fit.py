"""One simulated sample, fitted, against a SciPy likelihood that shoots backward."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import kstest

import seesjax as sj
from benchmarks.auctions import LINEUP, MODEL, TRUTH, inverse_bids, shooting_loglik

DUEL = {"weak": 1, "strong": 1}


@pytest.fixture(scope="module")
def bids():
    return sj.simulate(MODEL, TRUTH, 900, covariates=LINEUP)


@pytest.fixture(scope="module")
def result(bids):
    return sj.fit(MODEL, bids)


def test_the_fit_is_the_peak_of_an_independent_likelihood(result, bids):
    assert result.converged and list(result.params.index) == list(TRUTH)
    assert np.abs((result.params - list(TRUTH.values())) / result.std_errors).max() < 3
    theta, cov = result.params.to_numpy(), result.cov.to_numpy()
    move = np.linalg.cholesky(cov) @ np.array([0.5, -0.5, 0.5, 0.5]) / 4
    peak, *sides = (shooting_loglik(theta + k * move, bids) for k in (0, 1, -1))
    assert result.loglik == pytest.approx(peak, abs=0.01)
    np.testing.assert_allclose(peak - np.array(sides), 1 / 32, rtol=0.05)


def test_stray_bids_barely_move_the_fit(result, bids):
    spoiled = bids.copy()
    spoiled.loc[[5, 700, 2000, 3000], "bid"] *= [1e3, 1e-3, 10, 0.1]
    again = sj.fit(MODEL, spoiled.sample(frac=1, random_state=0))
    assert again.converged
    assert np.abs((again.params - result.params) / result.std_errors).max() < 0.5


def test_implied_values_match_backward_shooting_and_have_uniform_quantiles(result, bids):
    implied, theta = MODEL.values(result), result.params.to_numpy()
    rows = bids[bids.groupby("auction")["bid"].transform("size") == 2]
    rows = rows[rows["bid"].between(0.7, 1.0)]
    strong = (rows["kind"] == "strong").to_numpy()
    exact = np.choose(strong, inverse_bids(theta, (1, 1))[1](rows["bid"]))
    np.testing.assert_allclose(implied["value"][rows.index], exact, rtol=1e-4)
    np.testing.assert_allclose(implied["markup"][rows.index], exact / rows["bid"] - 1, rtol=1e-3)
    assert (implied["value_std_error"].dropna() > 0).all()
    assert kstest(implied["quantile"], "uniform").pvalue > 0.05


def test_simulated_bids_come_from_the_true_values(bids):
    rows = bids[(bids.groupby("auction")["bid"].transform("size") == 4) & (bids["kind"] == "weak")]
    inverse = inverse_bids(np.array(list(TRUTH.values())), (3, 1))[1]
    ranks = ndtr(np.log(inverse(rows["bid"].clip(0.55))[0]) / 0.25)
    assert kstest(ranks, "uniform").pvalue > 0.01


def test_revenue_in_another_mix_has_the_delta_methods_standard_error(result):
    mixes = {"weak": 2, "strong": 1}, {"strong": 3}
    table = MODEL.performance(result, *mixes)

    def at(move):
        return MODEL.performance(result.params + move, *mixes)["estimate"][table.index].to_numpy()

    slopes = np.array([(at(h) - at(-h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    errors = np.sqrt(np.diag(slopes.T @ result.cov.to_numpy() @ slopes))
    np.testing.assert_allclose(table["estimate"], at(0), atol=1e-9)
    # Inefficiency has a kink where the kinds' values cross, and a difference straddles it.
    kinked = table.index.get_level_values(0) == "inefficiency"
    np.testing.assert_allclose(table["std_error"][~kinked], errors[~kinked], rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(table["std_error"][kinked], errors[kinked], rtol=0.02, atol=1e-7)
    assert table.loc[("change", "3 strong"), "lower"] > 0


def test_the_plot_shows_each_kinds_bids(result):
    pytest.importorskip("matplotlib").use("Agg")
    (axes,) = MODEL.plot_bids(result, DUEL).axes
    assert [line.get_label() for line in axes.lines] == ["weak", "strong", "bid = value"]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), MODEL.bids(result, DUEL)["strong"])


def test_the_summary_states_the_misfit_and_warns_only_of_a_real_one(result, bids):
    notes = result.summary().notes
    misfit = kstest(MODEL.values(result)["quantile"], "uniform").statistic
    assert any(note.startswith(f"Misfit of the bids: {misfit:.3f}") for note in notes)
    assert not any("WARNING" in note for note in notes)

    factors = np.exp(0.25 * np.random.default_rng(0).normal(size=900))[bids["auction"]]
    spoiled = bids.assign(bid=bids["bid"] * factors)
    spoiled.loc[0, "bid"] = np.nan
    notes = "\n".join(sj.fit(MODEL, spoiled, missing="drop").summary().notes)
    assert "WARNING: the model misses the bids" in notes and "heterogeneity=True" in notes
    assert "Dropped 2 of 3,300 rows, which are 1 whole group" in notes


def test_the_misfit_plot_draws_each_parts_distribution(result):
    pytest.importorskip("matplotlib").use("Agg")
    (axes,), table = MODEL.plot_misfit(result).axes, MODEL.misfit(result)
    assert [line.get_label() for line in axes.lines] == list(table.index)
    gaps = [np.abs(line.get_xdata() - line.get_ydata()).max() for line in axes.lines]
    np.testing.assert_allclose(gaps, table["misfit"], atol=0.002)
