import numpy as np
import pytest
from scipy import optimize
from scipy.special import lambertw

import seesjax as sj
from seesjax.models.replications.monopoly import largest_gap
from tests.cases import gap, sample


def test_the_mle_equals_scipys():
    model, data, _ = sample("monopoly")

    def loss(theta):
        return np.sum((data["y"] - lambertw(theta * data["x"].to_numpy()).real) ** 2) / 2

    theta = optimize.minimize_scalar(loss, (0.5, 1.5), tol=1e-10).x
    bend = (loss(theta + 1e-3) - 2 * loss(theta) + loss(theta - 1e-3)) / 1e-6
    result = sj.fit(model, data, sj.MLE())
    assert result.params["theta"] == pytest.approx(theta, abs=1e-6)
    assert result.std_errors["theta"] == pytest.approx(bend**-0.5, rel=1e-5)
    assert result.loglik == pytest.approx(-loss(theta) - 500 * np.log(2 * np.pi))


def test_the_papers_study():
    study = sj.monte_carlo(
        sj.models.Monopoly(),
        {"theta": 1.0},
        n=1000,
        estimators={"SEES": sj.SEES(), "MLE": sj.MLE()},
        replications=1000,
    )
    assert study.estimates["converged"].all() and largest_gap(study) < 0.02
    ours = study.summary().loc["SEES", "theta"]
    # Both studies have simulation error.
    assert abs(ours["mean"] - 1.0029) < 2 * 2**0.5 * ours["mean_mcse"]
    assert abs(ours["sd"] - 0.1282) < 2 * 2**0.5 * ours["sd_mcse"]
    assert 0.93 <= ours["coverage"] <= 0.97


@pytest.mark.parametrize(("theta", "unit"), [(0.4, 1.0), (4.0, 1.0), (1.0, 1e6), (1.0, 1e-6)])
def test_defaults_suit_other_values_and_units(theta, unit):
    model = sj.models.Monopoly()
    data = sj.simulate(model, {"theta": theta}, 1000, seed=1)
    data["x"] *= unit
    assert gap(sj.fit(model, data), sj.fit(model, data, sj.MLE())) < 0.02


@pytest.mark.parametrize("sieve", [sj.sieves.Chebyshev(6), sj.sieves.Bernstein(6)], ids=repr)
def test_polynomial_sieves(sieve):
    model, data, _ = sample("monopoly")
    assert gap(sj.fit(model, data, sj.SEES(sieve=sieve)), sj.fit(model, data, sj.MLE())) < 0.02
