import dataclasses

import numpy as np
import pytest

import seesjax as sj
from tests.continuous.toys import NOISE, Wave, wave_mle


@pytest.mark.exhaustive
def test_joint_sees_matches_the_closed_form_in_a_study():
    study = sj.monte_carlo(
        Wave(), {"theta": 6.0}, n=400, estimators=sj.SEES("joint"), replications=200
    )
    row = study.summary().iloc[0]
    x = np.linspace(0, 1, 10_001)
    error = NOISE / np.sqrt(400 * np.mean((x * np.cos(6 * x)) ** 2))
    assert row["converged"] == 200
    assert abs(row["bias"]) < 3 * error / np.sqrt(200)
    assert row["mean_se"] == pytest.approx(error, rel=0.02)
    assert row["sd"] == pytest.approx(error, rel=0.15)


def test_alternating_solves_its_own_estimating_equation(waves):
    result = sj.fit(Wave(), waves, sj.SEES("alternating"))
    (theta,), (error,) = result.params, result.std_errors
    x, y = waves["x"], waves["y"]
    # Ψ's slope in θ with p held, and p's own slope.
    held, slope = x * np.cos(theta * x) - x * np.cos(theta * x / 2) / 4, x * np.cos(theta * x)
    assert abs(held @ (y - np.sin(theta * x)) / (held @ slope)) < 0.03 * error
    assert error == pytest.approx(NOISE * np.linalg.norm(held) / (held @ slope), rel=0.05)


@pytest.fixture(scope="module")
def coarse(waves):
    return sj.fit(Wave(), waves, sj.AMLE(sj.sieves.BSpline(5)))


def test_the_distance_is_the_gap_that_a_coarse_sieve_leaves(coarse, waves):
    theta, error = wave_mle(waves)
    gap = (theta - coarse.params["theta"]) / error
    assert abs(gap) > 0.1
    assert coarse.distance_to_mle()["theta"] == pytest.approx(gap, rel=0.03)
    assert "larger sieve" in " ".join(str(coarse.summary()).split())


def test_a_prediction_is_free_of_the_fits_coarse_sieve(coarse):
    x, (theta,), (error,) = np.linspace(0, 1, 400), coarse.params, coarse.std_errors
    rows = coarse.predict({"x": x}).rows["p"]
    np.testing.assert_allclose(rows["estimate"], np.sin(theta * x), atol=1e-5)
    np.testing.assert_allclose(rows["std_error"], np.abs(x * np.cos(theta * x)) * error, atol=1e-5)


def test_the_check_outgrows_the_fits_sieve_or_says_why_not(coarse):
    def as_if(size):
        fit = dataclasses.replace(coarse._fit, estimator=sj.AMLE(sj.sieves.BSpline(size)))
        fit = dataclasses.replace(fit, attempt=fit.estimator)
        unchecked = dataclasses.replace(coarse._record.solution, check=None)
        return sj.Result(dataclasses.replace(coarse._record, solution=unchecked), fit)

    assert "4,500 unknowns" in " ".join(str(as_if(3000).summary()).split())
    with pytest.raises(sj.ModelError, match=r"BSpline\(1500000\).* would need .* memory"):
        as_if(10**6).distance_to_mle()


@pytest.mark.parametrize("estimator", [sj.MLE(), sj.MPEC(), sj.NPL(), sj.TwoStep()], ids=repr)
def test_estimators_that_need_a_finite_equilibrium_are_refused(waves, estimator):
    with pytest.raises(sj.ModelError, match=r"continuous state.*Use SEES or AMLE"):
        sj.fit(Wave(), waves, estimator)


def test_a_table_is_refused(waves):
    with pytest.raises(sj.ModelError, match="no table holds"):
        sj.fit(Wave(), waves, sj.SEES(sieve=sj.sieves.Table()))


def test_a_state_outside_the_domain_is_refused(waves):
    with pytest.raises(sj.DataError, match="outside the model's domain"):
        sj.fit(Wave(), waves | {"x": waves["x"] + 0.1})
