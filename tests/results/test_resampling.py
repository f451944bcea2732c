import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm

import seesjax as sj
from seesjax.model.weights import Sampling
from tests.cases import resampled_weights


def test_each_draw_is_the_estimate_on_a_resampled_frame(linear, regression):
    draws = linear.bootstrap(20, seed=3).draws
    weights = np.concatenate(list(resampled_weights(np.arange(120), 20, seed=3)))
    assert len(draws) == 20 and (weights.sum(axis=1) == 120).all()
    for draw, counts in zip(draws.to_numpy(), weights, strict=False):
        rows = np.repeat(np.arange(120), counts.astype(int))
        expected = sm.OLS(regression.endog[rows], regression.exog[rows]).fit().params
        np.testing.assert_allclose(draw, expected, atol=1e-6)


def test_the_spread_matches_the_sandwich_of_the_same_unit(linear, regression, sample):
    by_row, by_town = linear.bootstrap(1000), linear.bootstrap(1000, cluster="town")
    towns = {"groups": sample["town"].factorize()[0]}
    clustered = regression.fit(cov_type="cluster", cov_kwds=towns)
    np.testing.assert_allclose(by_row.std_errors, regression.fit(cov_type="HC0").bse, rtol=0.1)
    np.testing.assert_allclose(by_town.std_errors, clustered.bse, rtol=0.15)
    assert by_town.std_errors["z"] > 1.5 * by_row.std_errors["z"]
    assert "30 clusters: 1,000 replications" in repr(by_town)
    np.testing.assert_allclose(by_row.conf_int(0.9).T, np.percentile(by_row.draws, [5, 95], axis=0))
    np.testing.assert_allclose(by_row.cov, np.cov(by_row.draws.T))


def test_a_clustered_fit_resamples_its_clusters(linear):
    # Only the labels matter here, and a clustered fit would be compiled anew.
    sampling = Sampling(np.ones(120), clusters=(linear._fit.frame.labels("town"),))
    fit = dataclasses.replace(linear._fit, cov_type="cluster", sampling=sampling)
    clustered = sj.Result.from_fit(fit, linear._record.solution)
    assert "clustered, 30 clusters" in str(clustered.summary())
    np.testing.assert_allclose(
        clustered.bootstrap(8).draws, linear.bootstrap(8, cluster="town").draws
    )


def test_clusters_are_not_read_from_a_frame_reordered_since_the_fit(fit_linear, sample):
    data = sample.copy()
    result = fit_linear(data)
    for name in data:
        data[name] = data[name].to_numpy()[::-1]
    with pytest.raises(sj.DataError, match="changed since the fit"):
        result.bootstrap(8, cluster="town")


def test_more_replications_extend_fewer_and_fixed_stays_fixed(fit_linear):
    result = fit_linear(fixed={"z": 0.1})
    few = result.bootstrap(5)
    assert few.draws.equals(result.bootstrap(40).draws.iloc[:5]) and few.std_errors["z"] == 0
    assert not few.draws.equals(result.bootstrap(5, seed=1).draws)


def test_failed_draws_are_counted_and_left_out(fit_linear, sample):
    result = fit_linear(sample.assign(z=np.arange(120) == 0))
    kept = np.concatenate(list(resampled_weights(np.arange(120), 32, seed=0)))[:, 0] > 0
    with pytest.warns(sj.ConvergenceWarning, match=f"{np.sum(~kept)} of 32"):
        outcome = result.bootstrap(32)
    assert outcome.failures == {"unidentified": np.sum(~kept)}
    assert list(outcome.draws.index) == list(np.flatnonzero(kept)) and "WARNING" in repr(outcome)


def test_bad_arguments_are_named(linear, fit_linear, sample):
    with pytest.raises(ValueError, match="replications"):
        linear.bootstrap(1)
    with pytest.raises(sj.DataError, match="no column 'city'"):
        linear.bootstrap(cluster="city")
    with pytest.raises(sj.DataError, match="one cluster"):
        fit_linear(sample.assign(town="only")).bootstrap(cluster="town")
