import concurrent.futures
import multiprocessing

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import seesjax as sj
from seesjax.studies import replication
from tests.montecarlo.markets import ROWS, TRUTH, Spillover, assert_same_estimates, run_study


@pytest.fixture
def traces(unbroken, monkeypatch):
    """Grows by one whenever a study is traced, once the usual one has been."""
    traces, traced = [], replication.replicate
    monkeypatch.setattr(replication, "replicate", lambda *a: traces.append(1) or traced(*a))
    return traces


def rows_of(study, replication, design=0):
    rows = study.estimates
    return rows[(rows.replication == replication) & (rows.design == design)]


@pytest.mark.parametrize("number", [0, 41, 99])
def test_a_replication_is_least_squares_on_its_sample(unbroken, number):
    sample = unbroken.sample(number)
    regressors = 2 * sm.add_constant(sample.x)
    exact = sm.OLS(sample.y, regressors).fit(cov_type="fixed scale")
    rows = rows_of(unbroken, number)
    np.testing.assert_allclose(rows.estimate, exact.params, atol=1e-8)
    np.testing.assert_allclose(rows.std_error, exact.bse, rtol=1e-8)
    np.testing.assert_allclose(rows.loglik, -exact.ssr / 2)


def test_estimates_have_a_row_for_each_replication_and_parameter(unbroken):
    rows = unbroken.estimates
    assert list(rows.replication) == list(np.repeat(range(100), 2))
    assert list(rows.parameter) == ["level", "slope"] * 100
    assert list(rows.true) == [0.5, 1.0] * 100
    constant = rows[["design", "n", "estimator", "converged", "status"]].drop_duplicates()
    assert constant.to_numpy().tolist() == [[0, ROWS, "MLE", True, "converged"]]
    assert rows.estimate.is_unique


def test_chunk_sizes_agree(unbroken):
    one, seven, thousand = (run_study(replications=1000, chunk_size=k) for k in (1, 7, 1000))
    assert_same_estimates(one, thousand)
    assert_same_estimates(seven, thousand)
    assert_same_estimates(run_study(replications=1000), thousand)
    np.testing.assert_array_equal(thousand.estimates.estimate[:200], unbroken.estimates.estimate)


def test_chunk_sizes_agree_for_sees(pricing):
    """Lanes of a batch take different numbers of steps and rungs here."""
    one, seven, whole = (
        sj.monte_carlo(**pricing, replications=100, chunk_size=k) for k in (1, 7, 1000)
    )
    assert_same_estimates(one, whole)
    assert_same_estimates(seven, whole)


def test_a_list_of_estimators_goes_by_their_labels(unbroken):
    assert_same_estimates(run_study(estimators=[sj.MLE()]), unbroken)


def test_a_seed_changes_every_draw(unbroken):
    assert not run_study(seed=1).estimates.estimate.isin(unbroken.estimates.estimate).any()


def test_a_design_draws_the_same_wherever_it_is_listed(unbroken, traces):
    study = run_study(params=[{"level": 0.0, "slope": 2.0}, TRUTH], n=[80, ROWS])
    assert len(traces) == 1
    assert study.designs.to_numpy().tolist() == [
        [80, 100, 0.0, 2.0],
        [ROWS, 100, 0.0, 2.0],
        [80, 100, 0.5, 1.0],
        [ROWS, 100, 0.5, 1.0],
    ]
    last = study.estimates.query("design == 3")
    np.testing.assert_array_equal(last.estimate, unbroken.estimates.estimate)
    pd.testing.assert_frame_equal(study.sample(5, design=3), unbroken.sample(5))
    assert not study.sample(5, design=1).x.isin(unbroken.sample(5).x).any()
    assert study.summary().loc[(0, 80, "MLE", "slope"), "mean"] == pytest.approx(2.0, abs=0.1)
    titles = [axes.get_title() for axes in study.plot(design=3).axes]
    assert titles == [f"{name}, n = {n}" for name in TRUTH for n in (80, ROWS)]
    with pytest.raises(ValueError, match="4 designs"):
        study.sample(5)
    with pytest.raises(ValueError, match="from 0 to 3"):
        study.sample(5, design=4)


def test_one_bad_draw_is_reported_and_leaves_the_others_alone(unbroken):
    with pytest.warns(sj.ConvergenceWarning) as caught:
        study = run_study(Spillover(poison=unbroken.sample(37).x[0]))
    (warning,) = caught
    assert "1 of 100, first in replication 37. Status bad_draw" in str(warning.message)
    bad = study.estimates.replication == 37
    pd.testing.assert_frame_equal(study.estimates[~bad], unbroken.estimates[~bad], check_exact=True)
    assert list(study.estimates[bad].status) == ["bad_draw"] * 2
    assert study.estimates[bad][["estimate", "std_error"]].isna().all(axis=None)
    assert study.sample(37).y.isna().sum() == 1
    slope = study.summary().loc["MLE", "slope"]
    assert (slope.converged, slope.failed, slope.bad_draw) == (99, 1, 1)
    assert slope["mean"] == pytest.approx(unbroken.estimates[~bad].estimate[1::2].mean())


def test_a_fixed_parameter_need_not_be_in_params(unbroken):
    study = run_study(params={"slope": 1.0}, fixed={"level": 0.5})
    sample = unbroken.sample(3)
    slope = (sample.x @ (sample.y / 2 - 0.5)) / (sample.x @ sample.x)
    np.testing.assert_allclose(rows_of(study, 3).estimate, [0.5, slope], atol=1e-8)
    assert list(study.summary().index) == [("MLE", "slope")]


def test_cov_type_and_bounds_reach_the_estimators(unbroken):
    sample = unbroken.sample(3)
    exact = sm.OLS(sample.y, 2 * sm.add_constant(sample.x)).fit(cov_type="HC0")
    np.testing.assert_allclose(rows_of(run_study(cov_type="robust"), 3).std_error, exact.bse)
    bounded = run_study(bounds={"slope": (None, 1.0)})
    above = (unbroken.estimates.estimate[1::2] > 1).sum()
    assert bounded.summary().loc[("MLE", "slope"), "on_bound"] == above > 0


def test_new_numbers_compile_nothing(traces):
    run_study(Spillover(poison=-2.0), {"level": 3, "slope": -1}, seed=9, replications=7)
    run_study(chunk_size=3, start={"slope": 2.0}, cov_type="opg")
    assert not traces


def test_the_progress_bar_counts_resumed_work_and_shows_time_left(tmp_path, capsys):
    run_study(replications=40, store=tmp_path)
    assert capsys.readouterr().err == ""
    run_study(store=tmp_path, progress=True)
    shown = capsys.readouterr().err
    assert " 40/100" in shown.split("\r")[1]
    assert "100/100 [" in shown
    assert "<00:00" in shown


def test_all_estimators_see_the_same_resampled_covariates(pricing):
    model, covariates = pricing["model"], pricing["covariates"]
    study = sj.monte_carlo(**pricing, replications=20)
    sample = study.sample(11)
    assert len(sample.merge(covariates)) == 300
    sees, mle = rows_of(study, 11).itertuples()
    result = sj.fit(model, sample)
    assert sees.estimate == pytest.approx(result.params["theta"], abs=1e-8)
    assert sees.std_error == pytest.approx(result.std_errors["theta"], abs=1e-8)
    assert sees.omega == pytest.approx(result.omega)
    assert np.isnan(mle.omega)
    assert abs(sees.estimate - mle.estimate) < 0.02 * mle.std_error


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": Spillover}, TypeError, "not its class"),
        ({"params": {"level": 1.0}}, ValueError, "no value for 'slope'"),
        ({"params": TRUTH | {"slop": 1.0}}, ValueError, "Did you mean 'slope'"),
        ({"params": TRUTH | {"slope": np.nan}}, ValueError, "finite"),
        ({"params": [0.5, 1.0]}, TypeError, "must map parameter names"),
        ({"params": [TRUTH, TRUTH]}, ValueError, "twice"),
        ({"n": []}, ValueError, "empty"),
        ({"n": [50, 50]}, ValueError, "twice"),
        ({"n": 50.5}, ValueError, "n must be a whole number"),
        ({"n": 1}, sj.DataError, "parameters"),
        ({"replications": 0}, ValueError, "replications must be"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"estimators": {}}, ValueError, "empty"),
        ({"estimators": {"MLE": sj.MLE}}, TypeError, "must hold estimators"),
        ({"estimators": [sj.MLE(), sj.MLE()]}, ValueError, "Name them in a dict"),
        ({"cov_type": "cluster"}, ValueError, "In a study, cov_type"),
        ({"covariates": {"z": [1.0, 2.0]}}, sj.DataError, "'x'"),
        ({"covariates": {"x": [1.0, np.nan]}}, sj.DataError, "'x'"),
        ({"executor": 4}, TypeError, "get_executor"),
        ({"store": 3}, TypeError, "path"),
    ],
)
def test_bad_arguments_are_named_before_a_store_is_made(changes, error, message, tmp_path):
    with pytest.raises(error, match=message):
        run_study(**{"store": tmp_path / "store"} | changes)
    assert not list(tmp_path.iterdir())


def test_a_forking_executor_is_refused():
    fork = multiprocessing.get_context("fork")
    with (
        concurrent.futures.ProcessPoolExecutor(mp_context=fork) as executor,
        pytest.raises(ValueError, match="spawn"),
    ):
        run_study(executor=executor)


def test_draws_ignore_the_default_generator_of_jax(unbroken):
    expected = unbroken.sample(2)
    with jax.default_prng_impl("rbg"):
        pd.testing.assert_frame_equal(unbroken.sample(2), expected)
