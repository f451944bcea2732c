"""Large coupled equilibria, against NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import seesjax as sj
from seesjax.estimators import fixed_point
from tests.gallery import research
from tests.gallery.research import Network, differences


@pytest.fixture(scope="module")
def case():
    return research.network(600)


@pytest.fixture(scope="module")
def result(case):
    return sj.fit(case.model, case.data)


def test_a_network_goes_to_the_limit_and_says_so(case, result):
    assert case.gap(result) < 1e-3 and "limit of large omega" in str(result.summary())
    np.testing.assert_allclose(result.std_errors, case.reference()[1], rtol=1e-3)


@pytest.mark.parametrize(
    "estimator", [sj.MPEC(), sj.SEES(omega=sj.OmegaPath())], ids=["MPEC", "path"]
)
def test_other_estimators_need_no_matrix_either(case, estimator):
    result = sj.fit(case.model, case.data, estimator)
    assert result.converged and case.gap(result) < 0.03
    assert result.omega is None or np.isfinite(result.omega)


def test_with_many_parameters_old_slopes_serve_until_the_last_step(case, monkeypatch):
    class Wide(Network):
        parameters = (sj.Parameter("taste", elements=11), sj.Parameter("peers"))

    traits = np.c_[case.model.traits, np.random.default_rng(0).normal(size=(600, 8))]
    model, full = Wide(traits, *jax.tree.leaves(case.model)[1:]), []

    def index(theta):
        def step(p):
            around = np.bincount(model.person, model.share * special.expit(p)[model.friend])
            return traits @ theta[:11] + theta[11] * around

        return research.settle(step, np.zeros(600))

    reduce, by_secant, taken = fixed_point.reduce, fixed_point._by_secant, []
    monkeypatch.setattr(
        fixed_point, "_by_secant", lambda *a: taken.append(by_secant(*a)) or taken[-1]
    )
    monkeypatch.setattr(fixed_point, "reduce", lambda *a, **k: full.append(1) or reduce(*a, **k))
    result = sj.fit(model, case.data)
    estimates, errors = research.logit_mle(index, case.data["adopts"], 12)
    assert len(full) < result.path.steps.item() - 2
    assert np.abs((result.params - estimates) / errors).max() < 1e-3
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-3)

    # A search that ends on old slopes solves for them once more.
    steps = max(k for k, found in enumerate(taken, 2) if found is not None)
    full.clear(), taken.clear()
    with pytest.warns(sj.ConvergenceWarning, match="max_steps"):
        sj.fit(model, case.data, sj.MLE(max_steps=steps))
    assert taken[-1] is not None and len(full) == 2 + sum(found is None for found in taken)


def test_neighbours_may_repel_so_strongly_that_iterating_cycles(case):
    model, theta = case.model, np.array([2.0, 1.0, 0.5, -9.0])

    def gap(p, theta):
        around = np.bincount(model.person, model.share * special.expit(p)[model.friend])
        return p - model.traits @ theta[:3] - theta[3] * around

    assert np.abs(gap(model.index(theta), theta)).max() > 0.1
    p = optimize.newton_krylov(lambda p: gap(p, theta), np.zeros(600), f_tol=1e-10)
    adopts = np.random.default_rng(0).logistic(size=600) < p
    result = sj.fit(model, case.data | {"adopts": adopts})
    found = special.logit(result.predict().rows["adopts", "estimate"].to_numpy())
    assert result.converged and np.abs(gap(found, result.params.to_numpy())).max() < 1e-6
    assert result.loglik > special.log_expit(np.where(adopts, p, -p)).sum()


def test_shifted_and_rewired_counterfactuals_match_a_numpy_delta_method(case, result):
    rewired = dataclasses.replace(case.model, friend=np.roll(case.model.friend, 1000))
    theta = result.params.to_numpy()
    for options, model, shift in [
        ({"params": {"peers": lambda theta: theta["peers"] + 0.5}}, case.model, [0, 0, 0, 0.5]),
        ({"model": rewired}, rewired, 0),
    ]:

        def change(theta, model=model, shift=shift):
            after, before = model.index(theta + shift), case.model.index(theta)
            return np.mean(special.expit(after) - special.expit(before))

        slope, found = differences(change, theta, 1e-5), result.predict(**options).change.iloc[0]
        expected = [change(theta), np.sqrt(slope @ result.cov @ slope)]
        np.testing.assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-4)


def test_new_rows_alone_are_said_to_leave_the_equilibrium(result):
    assert "does not read the rows" in str(result.predict({"id": np.arange(600)[::-1]}))
    with pytest.raises(sj.ModelError, match="must have the fitted parameters"):
        result.predict(model=sj.models.Monopoly())


@pytest.mark.parametrize("regions", [12, pytest.param(300, marks=pytest.mark.exhaustive)])
def test_a_missing_normalisation_is_named(regions):
    model, data, _, options = research.gravity(regions, normalised=False)
    with pytest.warns(sj.ConvergenceWarning, match="not locally unique"):
        assert sj.fit(model, data, **options).params.isna().all()


def test_a_pseudo_likelihood_is_pointed_to_robust_errors(result):
    case = research.gravity(12)
    plain, robust = (sj.fit(*case[:2], sj.MLE(), cov_type=x) for x in ("hessian", "robust"))
    assert case.gap(robust) < 1e-3
    np.testing.assert_allclose(robust.std_errors, case.reference()[1], rtol=1e-2)
    ratio = (robust.std_errors / plain.std_errors).max()
    assert f"is {ratio:.2g} times the one shown" in " ".join(plain.summary().notes)
    assert "WARNING" not in str(robust.summary()) + str(result.summary())


@pytest.mark.parametrize(("steps", "status"), [(2, "WRONG_SOLUTION"), (40, "CONVERGED")])
@pytest.mark.filterwarnings("ignore::seesjax.ConvergenceWarning")
def test_a_models_own_solution_is_checked_against_its_psi(steps, status):
    class Iterated(Network):
        def solve_exactly(self, theta):
            return jax.lax.fori_loop(0, steps, lambda _, p: self.psi(p, theta), jnp.zeros(200))

    model, data, *_ = research.network(200)
    assert sj.fit(Iterated(*jax.tree.leaves(model)), data).status.name == status


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["buffer_stock", "life_cycle", "investment", "gravity"])
def test_the_default_agrees_with_numpy(name):
    case = research.CASES[name]()
    result = sj.fit(case.model, case.data, **case.options)
    assert result.converged and case.gap(result) < 0.05


@pytest.mark.exhaustive
def test_mpec_stiffens_its_merit_for_a_long_life_with_kinks():
    case = research.life_cycle()
    result = sj.fit(case.model, case.data, sj.MPEC())
    assert result.converged and case.gap(result) < 0.02
