"""A user's own moment models, against statsmodels, NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import IV2SLS, LinearIVGMM

import seesjax as sj
from tests.cases import resampled_weights

N = 400


class Line(sj.SeparableModel):
    parameters = (sj.Parameter("a"), sj.Parameter("b"))
    covariates = ("x", "z1", "z2", "z3")
    outcomes = ("y",)
    instrument_columns = ("1", "z1", "z2", "z3")

    def psi(self, p, theta, row):
        return theta["a"] + theta["b"] * row["x"]

    def moments(self, p, theta, row):
        return row["y"] - p


class Panel(Line):
    parameters = (sj.Parameter("b"),)
    covariates = ("x", "z1", "z2", "z3", "firm", "year")
    unit_column = "firm"
    instrument_columns = ("z1", "z2", "z3")
    absorbed_columns = ("firm", "year")

    def psi(self, p, theta, row):
        return theta["b"] * row["x"]


class Peers(sj.SeparableModel):
    parameters = (sj.Parameter("b", 0.5), sj.Parameter("peers", upper=3.9))
    covariates = ("x",)
    outcomes = ("y",)

    def psi(self, p, theta, row):
        return theta["b"] * row["x"] + theta["peers"] * jax.nn.sigmoid(p)

    def moments(self, p, theta, row):
        return (row["y"] - p) * row["x"] ** jnp.arange(4)


class Values(sj.FiniteModel):
    """The value of a flow on a circle of three states."""

    parameters = (sj.Parameter("flow", 1.0),)
    covariates = ("state",)
    outcomes = ("y",)

    def guess(self, theta):
        return jnp.zeros(3)

    def psi(self, p, theta):
        return theta["flow"] * jnp.arange(3) + 0.5 * jnp.roll(p, -1)

    def moments(self, p, theta, row):
        state = row["state"].astype(int)
        return (row["y"] - p[state]) * (jnp.arange(3) == state)


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    z, shock = random.normal(size=(N, 3)), random.normal(size=N)
    x = z @ [1, 0.5, 0.2] + shock + random.normal(size=N)
    # The errors are heteroskedastic, in large units, and related to z3, which is thus invalid.
    y = 1000 * (1 + 2 * x + shock * (0.5 + np.abs(z[:, 0])) + 0.5 * z[:, 2])
    labels = {"firm": random.integers(60, size=N) * 1000, "year": random.integers(7, size=N)}
    return pd.DataFrame(z, columns=["z1", "z2", "z3"]).assign(x=x, y=y, one=1.0, **labels)


@pytest.fixture(scope="module")
def two_step(rows):
    return sj.fit(Line(), rows, sj.GMM())


def matrices(rows):
    return rows["y"].values, rows[["one", "x"]].values, rows[["one", "z1", "z2", "z3"]].values


def linear_gmm(y, x, z, weight, groups=None):
    """The estimate, its sandwich standard errors, the objective and the moments' variance."""
    slopes = z.T @ x
    solver = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    estimate = solver @ z.T @ y
    table = z * (y - x @ estimate)[:, None]
    table = table if groups is None else pd.DataFrame(table).groupby(groups).sum().values
    sums, centred = table.sum(axis=0), table - table.mean(axis=0)
    errors = np.sqrt(np.diag(solver @ table.T @ table @ solver.T))
    return estimate, errors, sums @ weight @ sums, centred.T @ centred


def test_one_step_is_two_stage_least_squares(rows):
    y, x, z = matrices(rows)
    result = sj.fit(Line(), rows, sj.GMM(), weighting="one-step")
    _, errors, objective, _ = linear_gmm(y, x, z, np.linalg.inv(z.T @ z))
    assert result.converged and result.cov_type == "robust"
    np.testing.assert_allclose(result.params, IV2SLS(y, x, z).fit().params, rtol=1e-9)
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-8)
    assert result.objective == pytest.approx(objective, rel=1e-8)


def test_two_step_matches_statsmodels(rows, two_step):
    y, x, z = matrices(rows)
    spread = linear_gmm(y, x, z, np.linalg.inv(z.T @ z))[3]
    theirs = LinearIVGMM(y, x, z).fitgmm(None, weights=np.linalg.inv(spread))
    _, errors, statistic, _ = linear_gmm(y, x, z, np.linalg.inv(spread))
    np.testing.assert_allclose([two_step.params, two_step.std_errors], [theirs, errors], rtol=1e-8)
    test = two_step.j_test()
    assert (test.statistic, test.df) == pytest.approx((statistic, 2), rel=1e-8)
    assert test.p_value == pytest.approx(stats.chi2(2).sf(statistic), rel=1e-6)
    assert "Hansen" in str(two_step.summary()) and "likelihood" not in str(two_step.summary())


def test_the_test_needs_no_efficient_weights(rows, two_step):
    one_step = sj.fit(Line(), rows, sj.GMM(), weighting="one-step")
    assert one_step.j_test().statistic == pytest.approx(two_step.j_test().statistic, rel=1e-8)


def test_a_given_matrix_of_any_scale(rows):
    weight = np.diag([1.0, 5.0, 0.1, 2.0]) + 0.2
    estimate, errors, objective, _ = linear_gmm(*matrices(rows), weight)
    for scale in 1e-9, 1e9:
        result = sj.fit(Line(), rows, sj.GMM(), weighting=scale * weight)
        np.testing.assert_allclose([result.params, result.std_errors], [estimate, errors], 1e-7)
        assert result.objective == pytest.approx(scale * objective / N, rel=1e-7)


def test_units_weights_and_two_sets_of_fixed_effects(rows):
    rows = rows.assign(w=1 + rows["firm"] % 7)
    dummies = pd.get_dummies(rows[["firm", "year"]].astype(str)).values.astype(float)
    root = np.sqrt(rows[["w"]].values)
    columns = root * rows[["y", "x", "z1", "z2", "z3"]].values
    within = columns - root * dummies @ np.linalg.lstsq(root * dummies, columns, rcond=None)[0]
    y, x, z = within[:, 0], within[:, 1:2], within[:, 2:]
    estimate, errors, *_ = linear_gmm(y, x, z, np.linalg.inv(z.T @ z), rows["firm"].values)
    result = sj.fit(Panel(), rows, sj.GMM(), weights="w", weighting="one-step")
    np.testing.assert_allclose([result.params, result.std_errors], [estimate, errors], 1e-7)


def test_the_bootstrap_is_recentred(rows, two_step):
    """The moments fail in this sample, and each draw must be fitted as if they held."""
    y, x, z = matrices(rows)
    weight = np.linalg.inv(linear_gmm(y, x, z, np.linalg.inv(z.T @ z))[3])
    missed = z.T @ (y - x @ two_step.params.values)
    draws = two_step.bootstrap(16).draws
    (counts,) = resampled_weights(np.arange(N), 16, 0)
    for draw, count in zip(draws.values, counts, strict=True):
        slopes, levels = (z.T * count) @ x, (z.T * count) @ y - missed
        expected = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ levels)
        np.testing.assert_allclose(draw, expected, rtol=1e-7)


def test_a_saved_result_keeps_its_test(two_step, tmp_path):
    two_step.save(tmp_path / "line.sees")
    loaded = sj.load(tmp_path / "line.sees")
    assert (loaded.objective, loaded.j_test()) == (two_step.objective, two_step.j_test())


@pytest.mark.parametrize("estimator", [sj.SEES(), sj.MPEC()], ids=lambda each: each.label)
def test_an_equilibrium_model_matches_scipy(estimator):
    random = np.random.default_rng(1)
    x = random.uniform(-2, 2, N)

    def solve(b, peers):
        return optimize.fixed_point(lambda p: b * x + peers / (1 + np.exp(-p)), x, xtol=1e-13)

    y = solve(1.0, 1.5) + 0.3 * random.standard_t(5, N)
    table = lambda theta: (y - solve(*theta))[:, None] * x[:, None] ** np.arange(4)  # noqa: E731
    search = lambda root: optimize.least_squares(  # noqa: E731
        lambda theta: root @ table(theta).mean(axis=0), [1, 1.5], "3-point", xtol=1e-14, gtol=1e-14
    )
    root = np.linalg.inv(np.linalg.cholesky(np.cov(table(search(np.eye(4)).x).T, bias=True)))
    best = search(root)
    influence = table(best.x) @ root.T @ np.linalg.pinv(best.jac).T / N
    errors = np.linalg.norm(influence, axis=0)

    result = sj.fit(Peers(), {"x": x, "y": y}, estimator)
    assert result.converged and np.abs((result.params - best.x) / errors).max() < 0.01
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-3)
    assert result.objective == pytest.approx(2 * N * best.cost, rel=1e-3)


def test_a_finite_model_takes_moments():
    random = np.random.default_rng(2)
    unit = np.linalg.solve(np.eye(3) - 0.5 * np.roll(np.eye(3), 1, axis=1), np.arange(3))
    state = random.integers(3, size=N)
    y = 2 * unit[state] + random.normal(size=N)
    estimate, errors, *_ = linear_gmm(y, unit[state, None], np.eye(3)[state], np.eye(3))
    result = sj.fit(Values(), {"state": state, "y": y}, weighting="one-step")
    assert result.converged and abs(result.params["flow"] - estimate[0]) < 0.02 * errors[0]
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-2)


def test_irrelevant_instruments_are_a_failure(rows):
    _, _, z = matrices(rows)
    unrelated = rows["x"] - z @ np.linalg.lstsq(z, rows["x"], rcond=None)[0] + 1
    with pytest.warns(sj.ConvergenceWarning):
        assert sj.fit(Line(), rows.assign(x=unrelated), sj.GMM()).status == sj.Status.UNIDENTIFIED


@pytest.mark.parametrize(
    "estimator", [sj.MLE(), sj.NPL(), sj.TwoStep(), sj.SEES("alternating")], ids=lambda x: x.label
)
def test_an_estimator_that_needs_a_likelihood_says_so(rows, estimator):
    with pytest.raises(sj.ModelError, match=r"Line.*loglik"):
        sj.fit(Line(), rows, estimator)


def test_other_refusals(rows, two_step):
    class Short(Line):
        instrument_columns = ("z1",)

    class Scored(Line):
        def loglik(self, p, theta, row):
            return -((row["y"] - p) ** 2) / 2

    for error, text, call in [
        (sj.ModelError, "too few moments: 1, for 2", lambda: sj.fit(Short(), rows)),
        (sj.DataError, "'z1', 'z3' are coll", lambda: sj.fit(Line(), rows.assign(z3=rows.z1))),
        (sj.DataError, "variation in 'z2'", lambda: sj.fit(Panel(), rows.assign(z2=rows.year))),
        (sj.DataError, "more clusters", lambda: sj.fit(Line(), rows, cluster=rows.year % 3)),
        (sj.ModelError, "GMM needs `moments`", lambda: sj.fit(Scored(), rows, sj.GMM())),
        (sj.ModelError, "`weighting` is", lambda: sj.fit(Scored(), rows, weighting="one-step")),
        (sj.ModelError, "opg", lambda: sj.fit(Line(), rows, cov_type="opg")),
        (ValueError, "two-step", lambda: sj.fit(Line(), rows, weighting="optimal")),
        (ValueError, "positive definite", lambda: sj.fit(Line(), rows, weighting=np.ones((4, 4)))),
        (ValueError, "has 4 moments", lambda: sj.fit(Line(), rows, weighting=np.eye(3))),
        (ValueError, "likelihood", lambda: two_step.lr_test(two_step)),
    ]:
        with pytest.raises(error, match=text):
            call()
