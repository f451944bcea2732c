import dataclasses

import numpy as np
import pytest

import seesjax as sj
from tests.continuous.toys import Wave, wave_mle


def fit(data, **options):
    # So narrow a network fits only if it is trained.
    return sj.fit(Wave(), data, sj.SEES("joint", sj.sieves.Neural(6, 2, **options)))


@pytest.fixture(scope="module")
def trained(waves):
    return fit(waves)


def test_a_trained_network_matches_the_closed_form(trained, waves):
    theta, error = wave_mle(waves)
    assert abs(trained.params["theta"] - theta) < 0.05 * error
    assert trained.std_errors["theta"] == pytest.approx(error, rel=0.02)


def test_an_untrained_network_does_not_pass_for_converged(waves):
    with pytest.warns(sj.ConvergenceWarning, match="larger sieve"):
        assert not fit(waves, steps=0).converged


def test_the_seed_alone_decides_the_estimate(trained, waves):
    assert fit(waves).params.equals(trained.params)
    assert not fit(waves, seed=1).params.equals(trained.params)


def test_a_network_is_not_judged_by_a_sieve_that_fits_worse(trained):
    def with_residual(size):
        # The finer sieve follows a wave this fast only to about 1e-3.
        solution = trained._record.solution
        residual = np.full_like(solution.fitted.residual, size)
        fitted = dataclasses.replace(solution.fitted, residual=residual)
        solution = dataclasses.replace(solution, theta=np.array([50.0]), fitted=fitted)
        return sj.Result(dataclasses.replace(trained._record, solution=solution), trained._fit)

    assert np.isfinite(with_residual(0.1).distance_to_mle()["theta"])
    with pytest.raises(sj.ModelError, match="no finer sieve"):
        with_residual(1e-6).distance_to_mle()
    assert "could not be checked" in " ".join(str(with_residual(1e-6).summary()).split())


@pytest.mark.parametrize(
    "option", [{"width": 0}, {"depth": 1.5}, {"steps": -1}, {"learning_rate": 0}, {"seed": -1}]
)
def test_a_bad_setting_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        sj.sieves.Neural(**option)
