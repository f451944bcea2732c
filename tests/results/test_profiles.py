"""Profile intervals, against likelihoods whose profiles are known."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2

import seesjax as sj
from seesjax.results.profiles import Refit, farthest


class Normal(sj.SeparableModel):
    parameters: ClassVar = (sj.Parameter("mean"), sj.Parameter("sd", 1.0, lower=0.0))
    covariates: ClassVar = ()
    outcomes: ClassVar = ("y",)

    def psi(self, p, theta, row):
        return theta["mean"]

    def loglik(self, p, theta, row):
        return -0.5 * ((row["y"] - p) / theta["sd"]) ** 2 - jnp.log(theta["sd"])


@pytest.fixture(scope="module")
def few():
    return pd.DataFrame({"y": np.random.default_rng(0).normal(3, 2, 8)})


def test_a_small_normal_sample(few):
    mean, sd, n, critical = few["y"].mean(), few["y"].std(ddof=0), 8, chi2.ppf(0.9, 1)
    found = sj.fit(Normal(), few, sj.MLE()).profile_intervals(level=0.9)
    margin = sd * math.sqrt(math.expm1(critical / n))
    np.testing.assert_allclose(found.loc["mean"], [mean, mean - margin, mean + margin], rtol=2e-3)

    def excess(s):
        return n * (2 * math.log(s / sd) + (sd / s) ** 2 - 1) - critical

    limits = [brentq(excess, sd / 9, sd), brentq(excess, sd, 9 * sd)]
    np.testing.assert_allclose(found.loc["sd", ["lower", "upper"]], limits, rtol=2e-3)


def test_a_bound_cuts_the_interval(few):
    mean, margin = few["y"].mean(), 1.959964 * 2 / math.sqrt(8)
    near = sj.fit(Normal(), few, sj.MLE(), fixed={"sd": 2}, bounds={"mean": (mean - 0.1, None)})
    found = near.profile_intervals()
    np.testing.assert_allclose(found, [[mean, mean - 0.1, mean + margin]], rtol=1e-3)
    on = sj.fit(Normal(), few, sj.MLE(), fixed={"sd": 2}, bounds={"mean": (mean + 1, None)})
    expected = [mean + 1, mean + 1, mean + math.hypot(1, margin)]
    np.testing.assert_allclose(on.profile_intervals("mean").iloc[0], expected, rtol=1e-3)


def test_a_quadratic_likelihood_gives_the_interval_of_any_covariance(fit_linear):
    for result in [fit_linear(), fit_linear(cluster="town")]:
        found = result.profile_intervals(["z", "x"])
        np.testing.assert_allclose(found[["lower", "upper"]], result.conf_int().loc[["z", "x"]])
    assert "scaled to the cluster covariance" in repr(found)


def test_a_pseudo_likelihood_is_refused(linear, altered):
    with pytest.raises(ValueError, match="NPL does not maximise the likelihood"):
        altered(linear, {"efficient": False, "estimator": "NPL"}).profile_intervals()


def test_a_higher_peak_is_reported(linear, altered):
    lower = altered(linear, loglik=np.asarray(linear.loglik - 3))
    with pytest.warns(sj.ConvergenceWarning, match="only a local maximum"):
        lower.profile_intervals("x")


@pytest.mark.parametrize(
    ("root", "expected"),
    [
        (lambda x: x**5, 2**0.2),
        (lambda x: math.log1p(x) / 3, math.expm1(6)),
        (lambda x: math.tanh(x), math.inf),
        (lambda x: x / 9 if x < 1.5 else 7, 1.5),
        (lambda x: 4 * x if x < 1.5 else x / 3, 6),
        (lambda x: 4 * x if x < 0.6 else None, 0.5),
        (lambda x: x if x < 0.6 else None, math.nan),
    ],
)
def test_the_search_on_awkward_profiles(root, expected):
    def at(distance, start):
        return None if root(distance) is None else Refit(distance, root(distance), start)

    found = farthest(at, np.zeros(1), np.ones(1), 2.0, math.inf, 2.0)
    assert found == pytest.approx(expected, rel=0.01, nan_ok=True)
