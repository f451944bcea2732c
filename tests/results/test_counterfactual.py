import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import seesjax as sj
from tests.results.toys import Root, Roots


@pytest.fixture(scope="module")
def markets(sample):
    side = np.where(np.arange(120) % 3, 1.0, -1.0)
    frame = pd.DataFrame({"x": sample["x"], "side": side, "y": side * np.sqrt(2 * sample["x"])})
    noisy = frame.assign(y=frame["y"] + np.random.default_rng(2).normal(size=120))
    return noisy.set_axis([f"market {i}" for i in range(120)])


@pytest.fixture(scope="module")
def root(markets):
    return sj.fit(Root(), markets, sj.MLE())


def test_rows_averages_and_changes_equal_the_closed_form(monopoly, prices):
    (theta,), (error,) = monopoly.params, monopoly.std_errors
    before, after = (lambertw(theta * k * prices["x"].to_numpy()).real for k in (1, 3))
    old_slope, new_slope = (w / (theta * (1 + w)) for w in (before, after))
    prediction = monopoly.predict({"x": 3 * prices["x"]})
    np.testing.assert_allclose(prediction.rows["y"], np.column_stack([after, new_slope * error]))
    np.testing.assert_allclose(
        prediction.average.iloc[0, :2], [after.mean(), new_slope.mean() * error]
    )
    change = [np.mean(after - before), np.mean(new_slope - old_slope) * error]
    np.testing.assert_allclose(prediction.change.iloc[0, :2], change)
    assert "Change in the average" in repr(prediction) and "Change" in prediction._repr_html_()
    assert "Change" not in repr(monopoly.predict())


def test_an_overridden_parameter_is_known_but_the_baseline_is_not(linear, ols, sample):
    prediction = linear.predict(params={"x": 0})
    means = np.array([1, 0, sample["z"].mean()])
    assert prediction.average.iloc[0, 1] == pytest.approx(np.sqrt(means @ ols.cov_params() @ means))
    expected = sample["x"].mean() * np.array([-ols.params["x"], ols.bse["x"]])
    np.testing.assert_allclose(prediction.change.iloc[0, :2], expected)


def test_the_baseline_can_be_other_data(linear, ols, sample):
    change = linear.predict(sample.assign(z=1), baseline=sample.assign(z=0)).change
    np.testing.assert_allclose(
        change.iloc[0], [ols.params["z"], ols.bse["z"], *ols.conf_int().loc["z"]]
    )


def test_the_baseline_survives_a_change_in_place(fit_linear, ols, sample):
    data = {name: sample[name].to_numpy(copy=True) for name in "xyz"}
    result = fit_linear(data)
    data["x"] += 1
    assert result.predict(data).change.iloc[0, 0] == pytest.approx(ols.params["x"])


def test_each_market_stays_on_its_fitted_branch(root, markets):
    reordered = markets.iloc[::-1]
    rows = root.predict(reordered.assign(side=-reordered["side"]), {"theta": 4}).rows
    assert rows.index.equals(reordered.index) and rows.columns[0] == ("root", "estimate")
    np.testing.assert_allclose(rows["root", "estimate"], reordered.eval("2 * side * sqrt(x)"))


def test_rows_without_an_equilibrium_are_flagged(root, markets):
    broken = markets.index.isin(["market 5", "market 9"])
    with pytest.warns(sj.ConvergenceWarning, match="row 'market 5'.* and 1 more"):
        prediction = root.predict(markets.assign(x=np.where(broken, -1.0, markets["x"])))
    np.testing.assert_array_equal(prediction.found, ~broken)
    assert prediction.rows[broken].isna().all(axis=None)
    assert prediction.rows[~broken].notna().all(axis=None)
    assert prediction.change.isna().all(axis=None) and "WARNING" in repr(prediction)


def test_a_finite_model_keeps_its_branch_and_its_calibration():
    state = np.arange(120) // 30 % 3
    y = -np.sqrt(state + 1) + np.random.default_rng(3).normal(size=120)
    result = sj.fit(Roots(), {"state": state, "y": y}, sj.MLE())
    (theta,), (error,) = result.params, result.std_errors
    p = -np.sqrt(theta * state.mean() * 3)
    average = result.predict({"state": np.full(120, 2)}).average
    np.testing.assert_allclose(average.iloc[0, :2], [p, -p / (2 * theta) * error])


def test_a_continuous_model_predicts_on_its_domain_alone(continuous):
    x = np.linspace(0, 1.2, 120)
    with pytest.warns(sj.ConvergenceWarning, match="outside the model's domain"):
        rows = continuous.predict({"x": x}).rows["p"]
    expected = np.outer(
        np.where(x <= 1, 4 * x / 3, np.nan), [*continuous.params, *continuous.std_errors]
    )
    np.testing.assert_allclose(rows, expected, atol=1e-6)


def test_bad_requests_are_named(monopoly):
    with pytest.raises(sj.DataError, match="no column 'x'"):
        monopoly.predict({"w": [1.0]})
    with pytest.raises(sj.ModelError, match="Did you mean 'theta'"):
        monopoly.predict(params={"thet": 1})
    with pytest.raises(ValueError, match="outside its bounds"):
        monopoly.predict(params={"theta": -1})
