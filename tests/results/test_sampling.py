"""Units, sampling weights and clusters, against statsmodels."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import seesjax as sj
from tests.cases import resampled_weights
from tests.results.toys import Linear


class ByTown(Linear):
    unit_column: ClassVar = "town"


@pytest.fixture(scope="module")
def survey(sample):
    weights = np.random.default_rng(2).integers(1, 6, 30)
    return sample.assign(w=weights[np.arange(len(sample)) % 30], year=np.arange(len(sample)) // 7)


@pytest.fixture(scope="module")
def wls(survey):
    return sm.WLS(survey["y"], sm.add_constant(survey[["x", "z"]]), survey["w"])


def clustered(model, groups):
    options = {"groups": pd.factorize(groups)[0], "use_correction": False}
    return model.fit(cov_type="cluster", cov_kwds=options).cov_params().to_numpy()


def test_weights_give_a_sandwich_by_default(fit_linear, survey, wls):
    result, expected = fit_linear(survey, weights="w"), wls.fit(cov_type="HC0")
    np.testing.assert_allclose(result.params, expected.params)
    np.testing.assert_allclose(result.cov, expected.cov_params())
    assert result.cov_type == "robust" and "weighted by w" in str(result.summary())


def test_the_unit_is_the_observation(survey, wls):
    result = sj.fit(ByTown(), survey.sample(frac=1, random_state=0), sj.MLE(), weights="w")
    np.testing.assert_allclose(result.cov, clustered(wls, survey["town"]))
    assert "120 in 30 units" in str(result.summary())


def test_two_way_clusters(fit_linear, survey, regression):
    result = fit_linear(survey, cluster=["town", "year"])
    towns, years = pd.factorize(survey["town"])[0], survey["year"].to_numpy()
    # statsmodels also multiplies by (n − 1)/(n − k).
    expected = cov_cluster_2groups(regression.fit(), towns, years)[0] * 117 / 119
    np.testing.assert_allclose(result.cov, expected)
    assert "30 by 18 clusters" in str(result.summary()) and "few" in str(result.summary())


def test_integer_weights_are_repeated_rows_at_any_scale(fit_linear, survey):
    result = fit_linear(survey, weights="w")
    repeated = survey.loc[survey.index.repeat(survey["w"])]
    expected = sm.OLS(repeated["y"], sm.add_constant(repeated[["x", "z"]])).fit()
    np.testing.assert_allclose(result.params, expected.params)
    for weights in [1000 * survey["w"].iloc[::-1], 1e-300 * survey["w"].to_numpy()]:
        scaled = fit_linear(survey, weights=weights)
        np.testing.assert_allclose(scaled.summary(), result.summary(), rtol=1e-10)
        assert scaled.loglik == pytest.approx(result.loglik)


@pytest.mark.parametrize("estimator", [sj.SEES(), sj.NPL()], ids=lambda each: each.label)
def test_other_estimators_take_weights(estimator, survey, wls):
    result, expected = sj.fit(Linear(), survey, estimator, weights="w"), wls.fit(cov_type="HC0")
    assert ((result.params - expected.params).abs() < 0.02 * expected.bse).all()
    np.testing.assert_allclose(result.std_errors, expected.bse, rtol=0.01)


def test_a_row_of_weight_zero_is_not_there(fit_linear, survey):
    junk = survey.head(9).assign(w=0, y=np.nan, town="nowhere").rename(lambda label: label + 500)
    padded = fit_linear(pd.concat([junk, survey]), weights="w", cluster="town")
    plain = fit_linear(survey, weights="w", cluster="town")
    note = "Dropped 9 of 129 rows, in which 'w' is 0"
    assert padded.nobs == 120 and padded.summary().equals(plain.summary())
    assert [x for x in padded.summary().notes if x != note] == list(plain.summary().notes)
    assert note in padded.summary().notes


def test_averages_are_weighted(fit_linear, survey, wls):
    result, fitted = fit_linear(survey, weights="w"), wls.fit().fittedvalues
    mean = np.average(fitted, weights=survey["w"])
    assert result.predict().average.loc["p", "estimate"] == pytest.approx(mean)
    derived = result.derive(lambda model, theta, p, data: data["_weight"] @ p / len(p))
    np.testing.assert_allclose(derived, result.predict().average)
    # New rows bring their own weights, or else take those of the same labels.
    assert result.predict(survey.assign(w=1)).average.iloc[0, 0] == pytest.approx(fitted.mean())
    unweighted = survey.drop(columns="w")
    assert result.predict(unweighted.iloc[::-1]).average.iloc[0, 0] == pytest.approx(mean)
    assert "count equally" in repr(result.predict(unweighted.rename(lambda label: -label)))


def test_the_bootstrap_draws_units_with_their_weights(survey, wls):
    draws = sj.fit(ByTown(), survey, sj.MLE(), weights="w").bootstrap(3).draws
    counts = next(resampled_weights(pd.factorize(survey["town"])[0], 3, 0))
    for draw, times in zip(draws.to_numpy(), counts, strict=False):
        expected = sm.WLS(wls.endog, wls.exog, times * survey["w"]).fit()
        np.testing.assert_allclose(draw, expected.params)


def test_clusters_may_be_a_series_or_an_array(fit_linear, survey):
    expected = fit_linear(survey, cluster="town")
    for cluster in [survey["town"].iloc[::-1], survey["town"].to_numpy(), list(survey["town"])]:
        np.testing.assert_allclose(fit_linear(survey, cluster=cluster).cov, expected.cov)
    assert "few" not in str(expected.summary())
    assert "as few as 2 clusters" in str(fit_linear(survey, cluster=survey.index % 2).summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.r_[-1, np.ones(119)]}, "cannot be negative, but .* -1 in row 0"),
        ({"weights": np.r_[np.nan, np.ones(119)]}, "missing value"),
        ({"weights": np.zeros(120)}, "all zero"),
        ({"weights": np.ones(119)}, "119 values, but the data have 120 rows"),
        ({"weights": "x"}, "A unit has one weight, but column 'x' varies within town 'town 0'"),
        ({"cluster": "year"}, "A unit must lie in one cluster"),
        ({"cluster": pd.Series(1, range(1, 121))}, "other row labels"),
    ],
)
def test_bad_weights_and_clusters_are_refused(survey, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.fit(ByTown(), survey, sj.MLE(), **options)
