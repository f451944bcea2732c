import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import lambertw

import seesjax as sj
from seesjax.kinds.registry import kind_of
from seesjax.model.solution import Path, Starts


def text(table):
    return " ".join(str(table).split())


def test_estimates_and_intervals_equal_least_squares(linear, ols):
    pd.testing.assert_series_equal(linear.params, ols.params, check_names=False)
    np.testing.assert_allclose(linear.std_errors, ols.bse)
    np.testing.assert_allclose(linear.cov, ols.cov_params())
    np.testing.assert_allclose(linear.conf_int(0.9), ols.conf_int(alpha=0.1))
    assert linear.loglik == pytest.approx(-ols.ssr / 2 - 60 * np.log(2 * np.pi))
    assert linear.nobs == 120 and linear.converged is True and linear.status is sj.Status.CONVERGED
    assert linear.omega is linear.path is linear.optima is linear.multipliers is None


def test_a_significance_level_is_not_taken_for_a_confidence_level(linear):
    with pytest.raises(ValueError, match="95% intervals"):
        linear.conf_int(0.05)


def test_changing_a_frame_leaves_the_result_alone(linear, ols):
    params = linear.params
    params["x"] = 0.0
    assert linear.params["x"] == pytest.approx(ols.params["x"])


def test_the_path_ends_at_the_estimate(monopoly):
    path = monopoly.path
    assert len(path) > 1 and path["omega"].is_monotonic_increasing
    last = path.iloc[-1][["omega", "penalty", "theta", "std_error:theta"]]
    ended = [monopoly.omega, monopoly.penalty, *monopoly.params, *monopoly.std_errors]
    np.testing.assert_allclose(last, ended, rtol=1e-6)


def test_a_path_of_iterations_keeps_a_parameter_called_loglik(linear, altered):
    path = Path(np.array([True, True, False]), np.arange(9.0).reshape(3, 3), -np.ones(3))
    frame = altered(linear, {"names": ["a", "loglik", "c"]}, path=path).path
    assert frame.index.name == "iteration"
    assert frame.loc[2].to_dict() == {"loglik": -1, "a": 3, "estimate:loglik": 4, "c": 5}


def test_the_summary_shows_the_diagnostics(monopoly):
    summary = monopoly.summary()
    for shown in [str(summary), summary._repr_html_()]:
        assert f"{monopoly.params['theta']:.4f}" in shown and "WARNING" not in shown
        for label in ["converged", "Gradient norm", "(ω)", "(ρ)", "Distance to the MLE"]:
            assert label in shown
    np.testing.assert_allclose(summary[["lower", "upper"]], monopoly.conf_int())


def test_a_distant_estimate_is_measured_and_flagged(monopoly, prices, altered):
    def misfit(theta):
        return np.sum((prices["y"] - lambertw(theta * prices["x"].to_numpy()).real) ** 2)

    mle, error = minimize_scalar(misfit, bounds=(0, 9)).x, monopoly.std_errors["theta"]
    assert abs(monopoly.distance_to_mle()["theta"]) < 0.02
    moved = altered(monopoly, theta=np.array([mle + 0.2 * error]))
    assert moved.distance_to_mle()["theta"] == pytest.approx(-0.2, rel=0.1)
    assert "see the warnings" in text(moved.summary()) and "larger sieve" in text(moved.summary())


def test_the_summary_skips_a_costly_distance(monopoly, altered, monkeypatch):
    monkeypatch.setattr(type(kind_of(monopoly.model)), "count_coupled", lambda *_: 3001)
    large = altered(monopoly)
    assert "skipped, as the exact equilibrium has 3,001 unknowns" in text(large.summary())


def test_a_failed_fit_does_not_read_like_a_good_one(failed):
    summary = failed.summary()
    assert list(summary.columns) == ["last_value"]
    assert "FAILED" in repr(failed) and "FAILED" in summary._repr_html_()
    assert failed.status.message in text(summary) and "converged" not in text(summary)


def test_fixed_and_bounded_parameters_are_named(fit_linear):
    result = fit_linear(fixed={"z": 0.1}, bounds={"x": (None, 1)}, cov_type="robust")
    assert (result.fixed, result.on_bound) == (("z",), ("x",))
    summary = text(result.summary())
    assert "without a standard error: x" in summary and "not estimated: z" in summary
    assert "Standard errors: robust" in summary


def test_optima_are_counted_and_failed_starts_are_not(linear, altered):
    best, errors = linear.params.to_numpy(), linear.std_errors.to_numpy()
    theta = best + np.array([3, 0, 1e-3, 3.001, 0, 9])[:, None] * errors
    starts = Starts(theta, np.array([-5.0, -1, -1, -5, -1, 0]), np.array([0, 0, 0, 0, 0, 1]))
    result = altered(linear, starts=starts)
    assert result.optima[["loglik", "count"]].to_numpy().tolist() == [[-1, 3], [-5, 2]]
    np.testing.assert_allclose(result.optima.loc[1, ["const", "x", "z"]], best)
    assert "2 distinct optima" in text(result.summary()) and "5 of 6" in text(result.summary())
