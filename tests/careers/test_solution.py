"""The solution and the likelihood at given parameters."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import seesjax as sj
from seesjax.extend import Frame, Theta, compiled, theta_vector
from seesjax.models.careers import induction, normal
from seesjax.models.replications import careers as designs
from tests.careers import oracle


@compiled
def logliks(model, theta, data):
    theta = Theta(theta, model.names)
    p = model.solve_exactly(theta)
    return jax.vmap(lambda row: model.loglik(p, theta, row))(data)


def test_the_normal_distribution_is_right_far_into_its_tail():
    z = np.linspace(-35, 5, 401)
    cdf, log_cdf, back = jax.jit(
        lambda z: (normal.cdf(z), normal.log_cdf(z), normal.quantile(normal.log_cdf(z)))
    )(z)
    np.testing.assert_allclose(cdf, special.ndtr(z), rtol=1e-9)
    np.testing.assert_allclose(log_cdf, special.log_ndtr(z), atol=1e-9)
    np.testing.assert_allclose(back, z, atol=1e-6)


def test_each_row_has_its_likelihood_under_correlation_and_error_in_wages(panel):
    model, truth = oracle.design(rich=True)
    model, data = sj.prepare(model, panel[:500])
    assert set(model.names) == set(truth)
    errors = logliks(model, theta_vector(model, truth), data) - oracle.Oracle(truth).logliks(
        panel[:500]
    )
    assert np.abs(errors).max() < 0.02 and np.abs(errors).mean() < 0.002


@pytest.mark.exhaustive
def test_simulated_people_choose_and_earn_as_they_should():
    model, truth = oracle.design(rich=True)
    people = sj.simulate(model, truth, 100_000, covariates=oracle.FIRST)
    right = oracle.Oracle(truth).by_period(oracle.FIRST)
    shares = pd.crosstab(people.period, people.choice, normalize="index")
    np.testing.assert_allclose(shares, right[:, :3], atol=0.006)
    wages = people[people.choice == "b"].groupby("period").wage.mean()
    np.testing.assert_allclose(wages, right[:, 4] / right[:, 1] * np.exp(0.2**2 / 2), rtol=0.015)


@pytest.mark.parametrize("number", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_the_published_designs_have_their_exact_shares(number, data_dir):
    exact = pd.read_csv(data_dir / "careers" / "exact_shares.csv").query("design == @number")
    model, truth = designs.design(number)
    np.testing.assert_allclose(designs.shares(model, truth), exact[list(model.choices)], atol=1e-4)


@pytest.mark.exhaustive
def test_the_subsidy_has_its_published_effects():
    (table,) = designs.run()
    assert ((table["ours"] - table["published"]).abs() < table["spread"]).all()
    np.testing.assert_allclose(
        table["ours"][:6], [1.456, -3.319, 2.06, 1.157, -2.867, 2.196], atol=2e-3
    )


@pytest.mark.exhaustive
def test_the_sieve_nears_the_solution_of_every_state(monkeypatch):
    monkeypatch.setattr(induction, "_FEW_STATES", 0)
    monkeypatch.setattr(induction, "_WORTH_A_LOOP", 100_000)
    model, truth = designs.design(2)
    young = sj.simulate(model, truth, 200, covariates=designs.FIRST_PERIOD, periods=8)
    model, data = sj.prepare(model, young)
    coarse = [model.at_resolution(level, data) for level in (0, 1, 2)]
    assert all(each.resolution.nodes for each in coarse)
    exact, *sieved = (logliks(each, theta_vector(model, truth), data) for each in (model, *coarse))
    first, second, third = (np.std(each - exact) for each in sieved)
    assert second < first / 2 and third < min(second / 2, 0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("wages", "rewards", "options"),
    [
        ({}, {"in": "last_in", "out": "0"}, {"correlated": True}),
        ({"a": "1", "b": "years_b"}, None, {"most_years": {"a": 2}, "correlated": True}),
        ({"a": "region"}, {"home": "C(period) + C(years_a)"}, {"wage_noise": True}),
    ],
    ids=["no jobs", "only jobs", "categories"],
)
def test_unusual_models_draw_choices_by_the_chances_that_they_predict(wages, rewards, options):
    first = pd.DataFrame({"region": ["north", "south"], "years_a": 0, "years_b": 1, "last_in": 0})
    model = sj.models.Careers(wages, rewards, horizon=3, **options).bind(Frame(first))
    truth = dict(zip(model.names, np.linspace(0.5, 0.3, len(model.names)), strict=True))
    people = sj.simulate(model, truth, 20_000, covariates=first)
    model, data = sj.prepare(model, people.assign(wage=np.nan))
    chances = np.exp(logliks(model, theta_vector(model, truth), data))
    states = [people[name] for name in model.covariates]
    counts = people.groupby(states).choice.transform("size")
    shares = people.groupby([*states, people.choice]).choice.transform("size") / counts
    assert people.choice.nunique() == 2
    assert ((shares - chances).abs() < 2 / np.sqrt(counts)).all()
