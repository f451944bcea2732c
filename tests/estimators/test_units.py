"""The units and the origin of a column change nothing that a fit says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import seesjax as sj


class Trend(sj.SeparableModel):
    parameters = (sj.Parameter("a"), sj.Parameter("b"), sj.Parameter("c"))
    covariates, outcomes = ("x", "z"), ("y",)

    def psi(self, p, theta, row):
        return (p + theta["a"] + theta["b"] * row["x"] + theta["c"] * row["z"]) / 2

    def loglik(self, p, theta, row):
        return jax.nn.log_sigmoid((2 * row["y"] - 1) * p)


def days():
    random = np.random.default_rng(0)
    day = random.integers(0, 6, 1500).astype(float)
    return day, random.binomial(1, 1 / (1 + np.exp(0.5 - 0.9 * day + 0.15 * day**2)))


@pytest.mark.parametrize(("estimator", "cov_type"), [(sj.SEES(), "hessian"), (sj.MLE(), "robust")])
def test_a_quadratic_in_day_numbers_is_that_in_days_from_the_first(estimator, cov_type, tmp_path):
    (day, y), first = days(), 45_000.0
    logit = sm.Logit(y, np.vander(day, 3, increasing=True))
    right = logit.fit(disp=0, cov_type="HC0" if cov_type == "robust" else "nonrobust")
    back = np.array([[1, -first, first**2], [0, 1, -2 * first], [0, 0, 1]])

    data = {"x": day + first, "z": (day + first) ** 2, "y": y}
    result = sj.fit(Trend(), data, estimator, cov_type=cov_type)
    np.testing.assert_allclose(result.params, back @ right.params, rtol=1e-5)
    errors = np.sqrt(np.diagonal(back @ right.cov_params() @ back.T))
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-5)

    result.save(tmp_path / "fit")
    index = sj.load(tmp_path / "fit").delta_method(lambda t: t.vector @ first ** jnp.arange(3))
    np.testing.assert_allclose(index.iloc[0, :2], [right.params[0], right.bse[0]], rtol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-15])
def test_columns_that_differ_only_by_rounding_stay_unidentified(noise):
    day, y = days()
    x = day + 45_000
    with pytest.warns(sj.ConvergenceWarning, match="centre and rescale"):
        result = sj.fit(Trend(), {"x": x, "z": (x / 3 + 7) * (1 + noise * np.sin(x)), "y": y})
    assert result.status is sj.Status.UNIDENTIFIED


class ListedInstruments(sj.SeparableModel):
    parameters, outcomes, psi = Trend.parameters, ("y",), Trend.psi
    covariates, instrument_columns = ("x", "z", "w"), ("1", "x", "z", "w")

    def moments(self, p, theta, row):
        return row["y"] - p


class OwnInstruments(ListedInstruments):
    instrument_columns = ()

    def moments(self, p, theta, row):
        return (row["y"] - p) * jnp.array([1.0, row["x"], row["z"], row["w"]])


@pytest.mark.parametrize(
    ("model", "first", "weighting"),
    [
        (ListedInstruments(), 1990.0, "two-step"),
        (ListedInstruments(), 45_000.0, "one-step"),
        (OwnInstruments(), 45_000.0, "two-step"),
    ],
)
def test_so_it_is_with_moments_whose_instruments_are_dates_too(model, first, weighting):
    (day, y), w = days(), np.random.default_rng(1).normal(size=1500)
    x = np.vander(day, 3, increasing=True)
    z = np.c_[x, w]
    slopes, weights = z.T @ x, np.linalg.inv(z.T @ z)
    for _ in range(1 + (weighting == "two-step")):
        influence = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
        moments = z.T * (y - x @ (right := influence @ z.T @ y))
        weights = np.linalg.inv(spread := len(y) * np.cov(moments, bias=True))
    back = np.array([[1, -first, first**2], [0, 1, -2 * first], [0, 0, 1]])
    errors = np.sqrt(np.diagonal(back @ influence @ spread @ influence.T @ back.T))

    data = {"x": day + first, "z": (day + first) ** 2, "w": w, "y": y}
    result = sj.fit(model, data, weighting=weighting)
    np.testing.assert_allclose(result.params, back @ right, rtol=1e-5)
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-4)
    missed = moments.sum(axis=1)
    assert result.j_test().statistic == pytest.approx(missed @ weights @ missed, rel=1e-2)


class Instrumented(sj.SeparableModel):
    parameters = (sj.Parameter("a"), sj.Parameter("b"))
    covariates, outcomes = ("x", "z", "income"), ("y",)

    def psi(self, p, theta, row):
        return theta["a"] + theta["b"] * row["x"]

    def moments(self, p, theta, row):
        return (row["y"] - p) * jnp.array([1.0, row["z"], row["income"]])


def test_a_moment_in_dollars_gives_the_two_step_estimate_of_numpy():
    z, income, u = np.random.default_rng(0).normal(size=(3, 500))
    x = z + 0.5 * income + u
    y, left, right = 1 + 2 * x + u * (1 + abs(z)), sm.add_constant(x), np.c_[1 + 0 * z, z, income]
    slopes, weights = right.T @ left, np.linalg.inv(right.T @ right)
    for _ in range(2):
        best = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights @ right.T @ y)
        weights = np.linalg.inv(np.cov(right.T * (y - left @ best)))
    result = sj.fit(Instrumented(), {"x": x, "z": z, "income": 1e8 * (income + 3), "y": y})
    assert (abs(result.params - best) < 0.05 * result.std_errors).all()
