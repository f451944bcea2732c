"""`start`, `fixed`, `bounds` and `starts`, and the pure function beneath `fit`."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import seesjax as sj
from tests.cases import Regression, count_programs, regression_data

DATA = regression_data()
DESIGN = np.column_stack([np.ones(200), DATA["x"], DATA["z"]])


@pytest.mark.parametrize("estimator", [sj.MLE(), sj.SEES()], ids=["MLE", "SEES"])
def test_fixed_and_bounded_parameters_give_constrained_least_squares(estimator):
    options = {"start": {"a": 5}, "fixed": {"c": -0.5}, "bounds": {"b": (0, 1.5), "a": (-9, 9)}}
    result = sj.fit(Regression(), DATA, estimator, **options)
    target = DATA["y"] + 0.5 * DATA["z"]
    expected = optimize.lsq_linear(DESIGN[:, :2], target, ([-9, 0], [9, 1.5]), "bvls").x
    np.testing.assert_allclose(result.params, [*expected, -0.5], atol=1e-4)
    np.testing.assert_allclose(result.std_errors, [200**-0.5, np.nan, 0], rtol=1e-3)
    assert result.converged and result.on_bound == ("b",) and result.fixed == ("c",)
    assert "on a bound" in str(result.summary())


class Wave(sj.SeparableModel):
    """Its likelihood has a peak at the true frequency and many lesser ones."""

    parameters: ClassVar = (sj.Parameter("frequency", 0.5), sj.Parameter("height", 1.0))
    covariates: ClassVar = ("x",)
    outcomes: ClassVar = ("y",)

    def psi(self, p, theta, row):
        return theta["height"] * jnp.sin(theta["frequency"] * row["x"])

    loglik = Regression.loglik


def test_many_starts_find_the_highest_peak_and_list_the_others():
    x = np.linspace(0, 6, 200)
    data = {"x": x, "y": 2 * np.sin(4 * x) + np.random.default_rng(0).standard_normal(200)}
    options = {"bounds": {"frequency": (0.1, 6)}, "fixed": {"height": 2}, "start": {"frequency": 1}}
    result = sj.fit(Wave(), data, sj.MLE(), starts=30, **options)
    grid = np.linspace(0.1, 6, 5901)
    best = grid[np.argmin(((data["y"] - 2 * np.sin(grid[:, None] * x)) ** 2).sum(axis=1))]
    assert result.params["frequency"] == pytest.approx(best, abs=1e-3)
    assert len(result.optima) > 2 and result.optima["count"].sum() == 30
    assert result.optima["loglik"].iloc[0] == pytest.approx(result.loglik)


@pytest.mark.parametrize("argument", ["start", "fixed", "bounds"])
def test_an_unknown_name_is_refused_with_the_nearest(argument):
    with pytest.raises(sj.ModelError, match=f"`{argument}`.*'hieght'.*Did you mean 'height'"):
        sj.fit(Wave(), DATA, **{argument: {"hieght": 1}})


def test_estimate_runs_under_a_users_jit_and_vmap():
    outcomes = DATA["y"] + np.random.default_rng(1).standard_normal((3, 200))

    @jax.jit
    @jax.vmap
    def solve(y, start):
        return sj.estimate(Regression(), DATA | {"y": y}, sj.MLE(), start={"a": start})

    solution = solve(outcomes, np.arange(3.0))
    np.testing.assert_allclose(solution.theta, np.linalg.lstsq(DESIGN, outcomes.T)[0].T)
    np.testing.assert_allclose(solution.cov[0], np.linalg.inv(DESIGN.T @ DESIGN))
    outcomes[1, 0] = np.nan
    assert list(solve(outcomes, np.arange(3.0)).status) == [0, sj.Status.NOT_FINITE, 0]


@pytest.mark.filterwarnings("ignore::seesjax.ConvergenceWarning")
@pytest.mark.exhaustive
def test_fifty_fits_compile_once(monkeypatch):
    # A kernel that runs very often is compiled once more, with the optimiser, whatever the options.
    monkeypatch.setattr("seesjax._jax.kernels._MOST_UNOPTIMISED", np.inf)
    programs = count_programs(monkeypatch)
    rng = np.random.default_rng(0)
    first = None
    for number in range(50):
        game = sj.models.EntryGame({"a": "z", "b": "1"}, "x")
        x, z = rng.standard_normal((2, 301))
        a, b = rng.logistic(size=(2, 301)) < [2 * x + 2 * z, 2 * x]
        omega = [None, 100.0 + number, sj.OmegaPath(10 + number, factor=5)][number % 3]
        start = {"delta": number / 100} if number % 2 else None
        estimator = sj.SEES("joint", sj.sieves.BSpline(5), omega)
        sj.fit(game, {"x": x, "z": z, "a": a, "b": b}, estimator, start=start, seed=number)
        first = first if number else list(programs)
    assert first and programs == first
