"""Units, sampling weights and clusters, against statsmodels."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import seesjax as sj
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
