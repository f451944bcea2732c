"""The default fit is right, or says why it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import seesjax as sj
from tests.cases import Regression, count_programs, entry_game, gap, regression_data, sample
from tests.gallery.designs import DESIGNS

# `benchmarks/gallery.py` runs 200 samples of every design. These are one of each kind of model.
GALLERY = ["Bertrand, σ = 0.001", "Housing, σ = 30000", "Marriage"]
GALLERY += [pytest.param("Vineyard, σ = 0.05", marks=pytest.mark.exhaustive)]
STEEP = {"theta": 25.0}


@pytest.mark.parametrize("name", GALLERY)
def test_the_default_is_right_on_a_users_model(name):
    model, truth, rows, solved = DESIGNS[name]
    data = sj.simulate(model, truth, rows)
    assert gap(sj.fit(model, data), sj.fit(solved or model, data, sj.MLE())) < 0.05


def test_strong_competition_agrees_with_the_mle():
    game, counties, truth = sample("entry")
    data = sj.simulate(game, truth | {"delta": 3.5}, len(counties), covariates=counties, seed=2)
    result, exact = sj.fit(game, data), sj.fit(game, data, sj.MLE())
    assert gap(result, exact) < 0.02
    np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=0.03)


def test_a_coarse_default_escalates_and_a_chosen_sieve_does_not():
    model = sj.models.Monopoly()
    study = sj.monte_carlo(model, STEEP, n=1000, estimators=sj.SEES(), replications=24)
    escalated = study.estimates.query("escalations > 0").iloc[0]
    data = study.sample(escalated["replication"])
    result, exact = sj.fit(model, data), sj.fit(model, data, sj.MLE())
    assert gap(result, exact) < 0.02
    assert f"Attempt {escalated['escalations'] + 1}: the " in str(result.summary())
    assert result.params["theta"] == pytest.approx(escalated["estimate"], rel=1e-7)

    chosen = sj.fit(model, data, sj.SEES(sieve=model.sieve()))
    assert gap(chosen, exact) > 0.02
    assert chosen.distance_to_mle().abs().max() == pytest.approx(gap(chosen, exact), rel=0.1)


class Cliff(sj.ContinuousModel):
    """p jumps, and the data are nearly exact, so no smooth sieve will do."""

    parameters, covariates, outcomes = (sj.Parameter("b", 1.0),), ("x",), ("y",)

    def domain(self):
        return -1.0, 1.0

    def psi(self, p, theta, state):
        return theta["b"] * (3 + state[0] + 0.1 * (state[0] > 0.123))

    def loglik(self, p, theta, row):
        return norm.logpdf(row["y"], p(row["x"]), 1e-3)


def test_a_sieve_that_stays_too_coarse_is_a_failure():
    x = np.random.default_rng(0).uniform(0.1, 0.3, 300)
    with pytest.warns(sj.ConvergenceWarning):
        result = sj.fit(Cliff(), {"x": x, "y": 3 + x + 0.1 * (x > 0.123)})
    assert result.status in (sj.Status.SIEVE_TOO_COARSE, sj.Status.NO_EQUILIBRIUM)


@pytest.mark.parametrize("value", [10, -1])
def test_a_far_start_is_not_blamed_on_the_data(value):
    game, counties, truth = sample("entry")
    result = sj.fit(game, counties, start=dict.fromkeys(truth, value))
    assert gap(result, sj.fit(game, counties, sj.MLE())) < 0.02


def test_calendar_years_give_the_fit_of_small_numbers():
    counties = sample("entry")[1].assign(t=lambda f: f.index % 10, year=lambda f: 2001 + f.t)
    games = (entry_game(market=f"pop + {x} + I({x}**2)") for x in ("t", "year"))
    small, large = (sj.fit(game, counties, sj.MLE()) for game in games)
    assert large.converged and large.params["delta"] == pytest.approx(small.params["delta"], 1e-4)


def test_the_flat_parameter_is_named():
    with pytest.warns(sj.ConvergenceWarning, match=r"flat in c\."):
        sj.fit(Regression(), regression_data() | {"z": np.zeros(200)})


class Search(sj.SeparableModel):
    """No wage lies below the reservation wage p."""

    parameters = (sj.Parameter("floor", 0.5), sj.Parameter("rate", 1.0, lower=0))
    covariates, outcomes = ("x",), ("wage",)

    def psi(self, p, theta, row):
        return theta["floor"] * row["x"]

    def loglik(self, p, theta, row):
        return jax.scipy.stats.expon.logpdf(row["wage"], p, 1 / theta["rate"])


def test_a_support_that_moves_is_named():
    random = np.random.default_rng(0)
    x = random.uniform(1, 2, 200)
    with pytest.warns(sj.ConvergenceWarning, match="reservation wage"):
        result = sj.fit(Search(), {"x": x, "wage": x + random.exponential(size=200)}, sj.MLE())
    assert result.status == sj.Status.MOVING_SUPPORT


def test_a_few_rows_fewer_compile_nothing_and_change_nothing(monkeypatch):
    game, counties, _ = sample("entry")
    sj.fit(game, counties, sj.MLE())
    fewer, programs = counties[:-7], count_programs(monkeypatch)
    padded = sj.fit(game, fewer, sj.MLE())
    assert not programs and padded.nobs == len(fewer)
    exact = sj.estimate(*sj.prepare(game, fewer), sj.MLE())
    np.testing.assert_allclose([padded.params, padded.std_errors], [exact.theta, exact.std_errors])
    assert padded.loglik == pytest.approx(exact.loglik) and jnp.isfinite(padded.loglik)
