"""A fit that fails ends in a named status, with a warning."""

import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from tests.cases import Peers, Regression, regression_data, sample

THREE = pytest.mark.parametrize(
    "estimator", [sj.SEES(), sj.MLE(), sj.NPL()], ids=["SEES", "MLE", "NPL"]
)


def failed_fit(*arguments, **options):
    with pytest.warns(sj.ConvergenceWarning, match="[Tt]ry"):
        result = sj.fit(*arguments, **options)
    assert not result.converged and "not estimates" in str(result.summary())
    return result


@THREE
@pytest.mark.parametrize("kind", ["perfect", "within a group", "both players"])
def test_separation(kind, estimator):
    game, counties, _ = sample("entry")
    counties = counties.copy()
    if kind == "within a group":
        counties.loc[counties["midwest"] == 1, "kmart"] = 0
    else:
        counties["walmart"] = counties["dbenton"] < 6.2
    if kind == "both players":
        counties["kmart"] = counties["midwest"]
    assert failed_fit(game, counties, estimator).status == sj.Status.SEPARATION


@THREE
def test_an_unidentified_parameter(estimator):
    data = regression_data()
    for z in (2 * data["x"], 0 * data["x"]):
        result = failed_fit(Regression(), data | {"z": z}, estimator)
        assert result.status == sj.Status.UNIDENTIFIED


@THREE
def test_a_bound_does_not_hide_an_unidentified_parameter(estimator):
    data, on_bound = regression_data(), {"start": {"c": 0.0}, "bounds": {"c": (0.0, None)}}
    for z in (-2 * data["x"], 0 * data["x"], 1e-17 * data["z"]):
        result = failed_fit(Regression(), data | {"z": z}, estimator, **on_bound)
        assert result.status == sj.Status.UNIDENTIFIED
    for z in (data["z"], 1e-9 * data["z"], 1e9 * data["z"]):
        result = sj.fit(Regression(), data | {"z": z}, estimator, **on_bound)
        assert result.converged and result.params["c"] == 0


class Runaway(sj.SeparableModel):
    parameters, covariates, outcomes = (sj.Parameter("a", 0.7),), ("x",), ("y",)

    def psi(self, p, theta, row):
        return p + 1

    def loglik(self, p, theta, row):
        return -((row["y"] - p - theta["a"] * row["x"]) ** 2) / 2


@pytest.mark.parametrize(
    "estimator",
    [sj.SEES(), sj.SEES("joint"), sj.SEES(omega=1e-3), sj.AMLE(), sj.MLE(), sj.MPEC(), sj.NPL()],
    ids=lambda estimator: estimator.label,
)
def test_a_model_without_an_equilibrium(estimator):
    result = failed_fit(Runaway(), regression_data(), estimator)
    if isinstance(estimator, sj.NPL):
        assert result.status == sj.Status.DIVERGED
    else:
        assert result.status == sj.Status.NO_EQUILIBRIUM and result.params.isna().all()


class Logarithm(sj.SeparableModel):
    parameters, covariates, outcomes = (sj.Parameter("a"),), ("x",), ("y",)
    loglik = Regression.loglik

    def psi(self, p, theta, row):
        return jnp.log(theta["a"])


def test_a_start_where_the_model_is_not_finite():
    data = regression_data()
    result = failed_fit(Logarithm(), data, sj.MLE(), start={"a": -1})
    assert result.status == sj.Status.NOT_FINITE and result.params.isna().all()
    # From far away the first steps leave the domain, and must be walked back.
    result = sj.fit(Logarithm(), data, sj.MLE(), start={"a": 500})
    assert result.params["a"] == pytest.approx(np.exp(data["y"].mean()))


def test_running_out_of_steps():
    game, counties, _ = sample("entry")
    assert failed_fit(game, counties, sj.MLE(max_steps=2)).status == sj.Status.MAX_STEPS


def test_npl_reports_a_cycle_that_damping_cures():
    truth = {"a": 1.0, "b": -10.0}
    data = sj.simulate(Peers(), truth, 3000)
    assert failed_fit(Peers(), data, sj.NPL(), fixed=truth).status == sj.Status.CYCLE
    damped = sj.fit(Peers(), data, sj.NPL(damping=0.7), fixed={"b": -10.0})
    assert abs(damped.params["a"] - 1) < 3 * damped.std_errors["a"]


class Bent(sj.SeparableModel):
    """The slope of ℓ jumps by 0.04 at a = 1, from above 0 to below it. Its curvature is 1."""

    parameters, covariates, outcomes = (sj.Parameter("a"),), (), ("y",)

    def psi(self, p, theta, row):
        return theta["a"] + 0 * p

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 8 - 0.005 * jnp.abs(p - 1)


@pytest.mark.parametrize("estimator", [sj.MLE(), sj.MPEC()])
def test_a_peak_on_a_kink_is_found(estimator):
    result = sj.fit(Bent(), {"y": np.array([-1.0, 3.0, -2.0, 4.01])}, estimator)
    assert result.converged and result.params["a"] == pytest.approx(1, abs=0.01)
