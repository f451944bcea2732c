"""Frequency weights, outcomes that are missing by design, and information criteria."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm

import seesjax as sj


class Logit(sj.SeparableModel):
    parameters, covariates, outcomes = (sj.Parameter("a"), sj.Parameter("b")), ("x",), ("y",)

    def psi(self, p, theta, row):
        return (theta["a"] + theta["b"] * row["x"] + p) / 2

    def loglik(self, p, theta, row):
        return jax.nn.log_sigmoid((2 * row["y"] - 1) * p)


@pytest.fixture(scope="module")
def cells():
    town, x, y = np.indices((8, 4, 2)).reshape(3, -1)
    households = np.random.default_rng(0).poisson(np.where(y, 1 + 2 * x, 4))
    return pd.DataFrame({"town": town, "x": x, "y": y, "households": households, "w": 1 + town % 3})


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "opg"}, {"cov_type": "robust"}, {"cluster": "town"}, {"weights": "w"}],
    ids=str,
)
def test_counts_equal_repeated_rows(cells, options):
    counted = sj.fit(Logit(), cells, counts="households", **options)
    repeated = sj.fit(Logit(), cells.loc[cells.index.repeat(cells.households)], **options)
    np.testing.assert_allclose(counted.summary(), repeated.summary(), rtol=1e-8)
    assert (counted.nobs, counted.bic) == (repeated.nobs, pytest.approx(repeated.bic))
    if not options:
        np.testing.assert_allclose(counted.predict().average, repeated.predict().average)


def test_the_bootstrap_draws_households_and_not_cells(cells):
    result = sj.fit(Logit(), cells, sj.MLE(), counts="households")
    np.testing.assert_allclose(result.bootstrap(600).std_errors, result.std_errors, rtol=0.12)


def test_information_criteria_are_those_of_statsmodels(cells):
    result = sj.fit(Logit(), cells, sj.MLE())
    expected = sm.Logit(cells.y, sm.add_constant(cells.x)).fit(disp=False)
    np.testing.assert_allclose([result.aic, result.bic], [expected.aic, expected.bic])
    assert sj.fit(Logit(), cells, sj.MLE(), fixed={"b": 0}).aic == pytest.approx(expected.aic - 2)


def test_counts_must_be_whole(cells):
    with pytest.raises(sj.DataError, match="whole numbers"):
        sj.fit(Logit(), cells, counts=cells.households / 2)


class Wages(sj.SeparableModel):
    """A wage is seen in seven spells out of ten."""

    parameters, covariates, outcomes = (sj.Parameter("mean"),), ("x",), ("wage",)
    may_be_missing = ("wage",)

    def psi(self, p, theta, row):
        return theta["mean"] + row["x"]

    def loglik(self, p, theta, row):
        return jnp.where(row["wage_seen"], norm.logpdf(jnp.log(row["wage"]), p), 0)

    def draw_covariates(self, key, n):
        return {"x": jax.random.normal(key, (n,))}

    def draw_outcomes(self, key, p, theta, data):
        wage, seen = jax.random.normal(key, (2, len(p)))
        return {"wage": jnp.where(seen < 0.5, jnp.exp(p + wage), jnp.nan)}


def test_a_wage_that_is_missing_by_design_reaches_the_model_safely():
    study = sj.monte_carlo(Wages(), {"mean": 1}, n=200, estimators=sj.MLE(), replications=2)
    spells = study.sample(1)
    result = sj.fit(Wages(), spells, sj.MLE(), missing="drop")
    assert result.nobs == 200 and 30 < spells.wage.isna().sum() < 90
    expected = [np.mean(np.log(spells.wage) - spells.x), spells.wage.count() ** -0.5]
    np.testing.assert_allclose([result.params["mean"], result.std_errors["mean"]], expected)
    assert study.estimates.estimate[1] == pytest.approx(expected[0])

    class Careless(Wages):
        def loglik(self, p, theta, row):
            return norm.logpdf(jnp.log(row["wage"]), p)

    with pytest.raises(sj.ModelError, match=r'row\["wage_seen"\]'):
        sj.fit(Careless(), spells)
