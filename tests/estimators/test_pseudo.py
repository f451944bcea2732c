"""Two-step estimators and NPL, whose standard errors come from their own equations."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import lambertw
from statsmodels.nonparametric.kernel_regression import KernelReg

import seesjax as sj
from seesjax.estimators.smoothing import cross_validated_bandwidth, local_linear
from tests.cases import Regression, regression_data, sample


def test_the_kernel_and_its_bandwidth_agree_with_statsmodels():
    x, noise = np.random.default_rng(0).standard_normal((2, 120, 1))
    y, weights = np.sin(2 * x) + noise / 3, np.ones(120)
    reference = KernelReg(y, x, "c", "ll", bw=[0.4])
    np.testing.assert_allclose(
        local_linear(x, y, weights, 0.4)[:, 0], reference.fit()[0], atol=1e-6
    )
    chosen = float(cross_validated_bandwidth(x, y, weights))
    errors = [
        reference.cv_loo(np.array([chosen * k]), reference.est["ll"]) for k in (0.68, 1, 1.47)
    ]
    assert np.argmin(errors) == 1


@pytest.mark.parametrize(("name", "summarise"), [("median", np.median), ("mean", np.mean)])
def test_the_plug_in_inverts_the_price_in_each_row(name, summarise):
    data = sj.simulate(sj.models.Monopoly(), {"theta": 1.0}, 200)
    result = sj.fit(sj.models.Monopoly(), data, sj.TwoStep("kernel", name))
    p = result._record.solution.fitted.p
    assert np.abs(p - lambertw(data["x"].to_numpy()).real).mean() < 0.15
    assert result.params["theta"] == pytest.approx(summarise(p * np.exp(p) / data["x"]))


def test_npl_solves_its_estimating_equation_and_has_its_sandwich():
    model, data, _ = sample("monopoly")
    x, y = data["x"].to_numpy(), data["y"].to_numpy()

    def scores(theta):
        p = lambertw(theta * x).real
        return (y - p) * x * np.exp(-p)

    theta = optimize.brentq(lambda theta: scores(theta).sum(), 0.1, 5)
    slope = (scores(theta + 1e-6) - scores(theta - 1e-6)).sum() / 2e-6
    result = sj.fit(model, data, sj.NPL(), cov_type="robust")
    assert result.params["theta"] == pytest.approx(theta, abs=1e-7)
    error = np.linalg.norm(scores(theta)) / -slope
    assert result.std_errors["theta"] == pytest.approx(error, rel=1e-6)

    stepped = sj.fit(model, data, sj.NPL(12), cov_type="robust")
    assert len(stepped.path) == 12 and stepped.params["theta"] == pytest.approx(theta, abs=1e-5)
    assert stepped.std_errors["theta"] == pytest.approx(error, rel=1e-3)


def test_two_step_standard_errors_carry_the_first_stage():
    # The two steps together are least squares. The second alone would double the errors.
    data = regression_data()
    first = sj.sieves.Chebyshev(2, roughness=0)
    result = sj.fit(Regression(), data, sj.TwoStep(first))
    design = np.column_stack([np.ones(200), data["x"], data["z"]])
    np.testing.assert_allclose(result.params, np.linalg.lstsq(design, data["y"])[0], atol=1e-6)
    np.testing.assert_allclose(result.cov, np.linalg.inv(design.T @ design), atol=1e-4)
