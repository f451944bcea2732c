"""Functions of the equilibrium, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests.results.toys import Roots


def chosen_rows(model, theta, p, data, rows):
    return {"mean": p[rows], "error": (data["y"] - p)[rows]}


def table(model, theta, p, data):
    return p


@pytest.fixture(scope="module")
def states():
    state = np.arange(90) % 3
    noise = np.random.default_rng(0).normal(size=90)
    return pd.DataFrame({"state": state, "y": noise - 3 * np.sqrt(state + 1.0)}).iloc[:80]


@pytest.fixture(scope="module")
def roots(states):
    return sj.fit(Roots(), states, sj.SEES("joint", omega=1e8))


def test_values_and_standard_errors_are_those_of_a_regression(linear, ols, sample):
    rows = np.array([7, 2])
    found = linear.derive(chosen_rows, args=(rows,), index=pd.Index(["a", "b"], name="town"))
    assert found.index.names == ["quantity", "town"]
    assert found.index.tolist() == [("mean", "a"), ("mean", "b"), ("error", "a"), ("error", "b")]
    np.testing.assert_allclose(found.loc["mean", "estimate"], ols.fittedvalues[rows])
    np.testing.assert_allclose(found.loc["error", "estimate"], ols.resid[rows])
    np.testing.assert_allclose(found.loc["mean", "std_error"], ols.get_prediction().se_mean[rows])

    moved = linear.derive(chosen_rows, sample.assign(x=0.0), {"z": 0}, args=(rows,))
    assert moved.index[0] == "mean[0]" and "Taken as known: z = 0." in moved.notes
    np.testing.assert_allclose(moved.iloc[0, :2], [ols.params["const"], ols.bse["const"]])


def test_it_reads_the_calibrated_model_on_the_fitted_branch(roots, states):
    scale, theta = states["state"].mean(), roots.params["theta"]
    assert roots.model.scale == pytest.approx(scale)
    found = roots.derive(table, index=[0, 1, 2])
    expected = -np.sqrt(theta * scale * np.arange(1, 4))
    np.testing.assert_allclose(found["estimate"], expected)
    np.testing.assert_allclose(found["std_error"], -expected / 2 / theta * roots.std_errors.iloc[0])


def test_faults_are_named(roots, failed, tmp_path):
    with pytest.raises(ValueError, match="`index` has 2 labels, but the function's value has 3"):
        roots.derive(table, index=["a", "b"])
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        roots.derive(lambda model, theta, p, data: np.exp(p))
    with pytest.warns(sj.ConvergenceWarning, match=r"not finite in 3 of 3 values"):
        assert roots.derive(lambda model, theta, p, data: jnp.log(p)).isna().all(axis=None)
    with pytest.raises(Exception, match="converge"):
        failed.derive(table)
    roots.save(tmp_path / "roots.sees")
    with pytest.raises(sj.ModelError, match="loaded result"):
        _ = sj.load(tmp_path / "roots.sees").model


def test_a_simulation_is_calibrated_and_on_the_fitted_branch(roots, states):
    assert len(roots.simulate()) == 80
    drawn = roots.simulate(80, params={"theta": 1e8}, covariates=states.assign(state=2))
    np.testing.assert_allclose(drawn["y"], -1e4 * np.sqrt(3 * states["state"].mean()), atol=5)


@pytest.mark.exhaustive
def test_new_rows_keep_the_scale_of_the_estimation_sample():
    counties = sj.datasets.simulated_counties(300)
    game = sj.models.EntryGame(players={"walmart": "southern", "kmart": "1"}, market="scale(pop)")
    result, large = sj.fit(game, counties, sj.MLE()), counties.nlargest(20, "pop")
    expected = result.predict().rows.loc[large.index].xs("estimate", axis=1, level=1)
    listed = result.equilibria(large)
    np.testing.assert_allclose(listed[expected.columns], expected, atol=1e-8)
    drawn = result.simulate(4000, covariates=large)[["walmart", "kmart"]]
    np.testing.assert_allclose(drawn.mean(), expected.mean(), atol=0.03)
    with pytest.raises(sj.ModelError, match="no hidden types"):
        result.posterior()
