"""The method of simulated moments, against a model whose moments have a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seesjax as sj

N, TRUTH = 2000, {"a": 0.5, "sigma": 1.0}


class Exact(sj.FiniteModel):
    """y is normal around p = 2a."""

    parameters = (sj.Parameter("a"), sj.Parameter("sigma", 0.7, lower=0.01))
    covariates, outcomes = (), ("y",)

    def guess(self, theta):
        return jnp.zeros(1)

    def psi(self, p, theta):
        return theta["a"] + p / 2

    def draw_states(self, key, n, p, theta):
        return {"id": jnp.arange(n)}

    def draw_outcomes(self, key, p, theta, data):
        return {"y": p[0] + theta["sigma"] * jax.random.normal(key, data["id"].shape)}


class ClosedForm(Exact):
    def moments(self, p, theta, row):
        mean, variance = p[0], theta["sigma"] ** 2
        expected = jnp.array([mean, mean**2 + variance, mean**3 + 3 * mean * variance])
        return row["y"] ** np.arange(1, 4) - expected


class Simulated(Exact):
    simulations: int = N

    def statistics(self, row):
        return {"mean": row["y"], "square": row["y"] ** 2, "cube": row["y"] ** 3}

    def draw_statistics(self, key, p, theta):
        return self.statistics({"y": p[0] + theta["sigma"] * jax.random.normal(key)})


class ByRow(sj.SeparableModel):
    simulations: int = N
    parameters, covariates, outcomes = Exact.parameters, (), ("y",)
    statistics = Simulated.statistics

    def psi(self, p, theta, row):
        return theta["a"] + p / 2

    def draw_statistics(self, key, p, theta):
        return self.statistics({"y": p + theta["sigma"] * jax.random.normal(key)})


class Function(sj.ContinuousModel):
    simulations: int = N
    parameters, covariates, outcomes = Exact.parameters, ("x",), ("y",)
    statistics = Simulated.statistics

    def domain(self):
        return 0.0, 1.0

    def psi(self, p, theta, state):
        return theta["a"] + p(state) / 2

    def draw_statistics(self, key, p, theta):
        return self.statistics({"y": p(0.5) + theta["sigma"] * jax.random.normal(key)})


@pytest.fixture(scope="module")
def data():
    return pd.DataFrame({"y": np.random.default_rng(0).normal(1, 1, N), "x": 0.5})


@pytest.fixture(scope="module")
def result(data):
    return sj.fit(Simulated(), data)


@pytest.mark.parametrize(
    "model", [Simulated(), ByRow(), Function()], ids=["finite", "separable", "continuous"]
)
def test_as_many_simulated_units_as_real_ones_double_the_variance(model, data):
    exact, found = sj.fit(ClosedForm(), data, sj.GMM()), sj.fit(model, data)
    assert found.converged and found.j_test().df == 1
    np.testing.assert_allclose(found.std_errors / exact.std_errors, 2**0.5, rtol=0.1)
    assert ((found.params - exact.params).abs() < 3 * exact.std_errors).all()


def test_many_simulated_units_give_the_closed_form(data):
    exact, found = sj.fit(ClosedForm(), data, sj.GMM()), sj.fit(Simulated(400_001), data)
    assert ((found.params - exact.params).abs() < 0.25 * exact.std_errors).all()
    np.testing.assert_allclose(found.std_errors, exact.std_errors, rtol=0.01)


def test_a_study_has_honest_intervals_and_each_replication_its_own_draws(tmp_path):
    settings = {"n": N, "estimators": sj.SEES(), "replications": 500, "store": tmp_path}
    study = sj.monte_carlo(Simulated(), TRUTH, **settings)
    assert study.summary()["coverage"].between(0.925, 0.975).all()
    again = sj.fit(Simulated(), study.sample(7))
    np.testing.assert_allclose(again.params, study.estimates.query("replication == 7").estimate)
    # The objective is J, as the weights are efficient.
    assert 0.03 <= np.mean(-2 * study.estimates.loglik > 3.841) <= 0.08


def test_targets_give_the_fit_to_their_rows(data, result):
    table = pd.DataFrame(Simulated().statistics(data))
    cov = table.cov(ddof=0).iloc[::-1, ::-1] / N
    found = sj.fit(Simulated(), sj.Targets(table.mean(), cov))
    np.testing.assert_allclose(found.summary(), result.summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(found.moments(), result.moments())
    assert found.j_test().statistic == pytest.approx(result.j_test().statistic, rel=1e-6)
    diagonal = sj.fit(Simulated(), sj.Targets(table.mean(), cov), weighting="diagonal")
    by_hand = sj.fit(Simulated(), data, weighting=np.diag(1 / table.var()))
    np.testing.assert_allclose(diagonal.summary(), by_hand.summary(), rtol=1e-4)
    with pytest.raises(ValueError, match="Targets, which have none"):
        found.bootstrap()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [0.1]), "shapes"),
        (([1, 2], [0.1, 0]), "positive"),
        (([1, np.nan], [1, 1]), "finite"),
        (([1, 2], [[1, 2], [2, 1]]), "semidefinite"),
        (({"a": 1}, {"b": 1}), "'a' has no"),
    ],
)
def test_bad_targets_are_named(arguments, cause):
    with pytest.raises(sj.DataError, match=cause):
        sj.Targets(*arguments)


def test_sensitivity_predicts_a_refit_to_a_shifted_moment(data, result, tmp_path):
    table = pd.DataFrame(Simulated().statistics(data))
    np.testing.assert_allclose(result.moments()["observed"], table.mean())
    shifted = sj.Targets(table.mean() + np.array([0, 0.01, 0]), table.cov(ddof=0) / N)
    moved = sj.fit(Simulated(), shifted).params - result.params
    result.save(tmp_path / "fit")
    np.testing.assert_allclose(
        sj.load(tmp_path / "fit").sensitivity().loc["square"], moved / 0.01, atol=0.02
    )
    (observed, fitted), _ = (axes.lines for axes in result.plot_moments().axes)
    np.testing.assert_allclose(
        fitted.get_ydata() - observed.get_ydata(), result.moments()["difference"]
    )


def test_the_bootstrap_carries_the_simulations_noise_too(result):
    np.testing.assert_allclose(result.bootstrap(300).std_errors, result.std_errors, rtol=0.15)


@pytest.mark.parametrize(
    "earned", [lambda y: 1.0, lambda y: 3 + y], ids=["share", "share times wage"]
)
def test_a_statistic_that_jumps_is_refused(earned, data):
    class Discrete(Simulated):
        def statistics(self, row):
            return jnp.array([row["y"], row["y"] ** 2, (row["y"] > 0.3) * earned(row["y"])])

    with pytest.raises(sj.ModelError, match="probability of each choice"):
        sj.fit(Discrete(), data)


def test_statistics_that_do_not_match_are_refused():
    with pytest.raises(sj.ModelError, match="3 numbers, but the data have 2"):
        sj.fit(Simulated(), sj.Targets([1, 2], std_errors=[0.1, 0.1]))


def test_a_counterfactual_reports_the_statistics_even_without_rows():
    table = pd.DataFrame(Simulated().statistics(sj.simulate(Simulated(), TRUTH, N)))
    result = sj.fit(Simulated(), sj.Targets(table.mean(), table.cov() / N))
    change = result.predict(params={"a": lambda theta: 2 * theta["a"]}).change.loc["mean"]
    expected = 2 * result.params["a"], 2 * result.std_errors["a"]
    np.testing.assert_allclose(change[["estimate", "std_error"]], expected, rtol=1e-6)


class WithCovariate(sj.SeparableModel):
    simulations: int = 40_000
    parameters = (sj.Parameter("a"), sj.Parameter("b"))
    covariates, outcomes = ("x",), ("y",)

    def psi(self, p, theta, row):
        return theta["a"] + theta["b"] * row["x"]

    def statistics(self, row):
        return {"y": row["y"], "xy": row["x"] * row["y"]}

    def draw_statistics(self, key, p, theta, row):
        return self.statistics({"x": row["x"], "y": p + jax.random.normal(key)})


def test_a_separable_model_may_read_its_row_and_then_nears_least_squares():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    result = sj.fit(WithCovariate(), {"x": x, "y": (y := 1 + 2 * x + noise)})
    assert (abs(result.params - np.polyfit(x, y, 1)[::-1]) < 0.25 * result.std_errors).all()
    assert result.predict().average["estimate"]["xy"] == pytest.approx(np.mean(x * y), abs=0.03)
    with pytest.raises(sj.ModelError, match="another `model`"):
        result.predict(params={"simulations": 10})
