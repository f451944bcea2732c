"""Fits and predictions, against the same model in plain NumPy."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.fitting import drivers, policy
from tests.careers import oracle


def assert_is_the_mle(result, panel, truth):
    estimates, errors = oracle.maximise(panel, dict(result.params))
    assert result.converged and result.distance_to_mle().abs().max() < 0.1
    assert ((result.params - estimates) / errors).abs().max() < 0.05
    assert ((result.std_errors / errors - 1).abs() < 0.05).all()
    assert ((estimates - pd.Series(truth)) / errors).abs().max() < 4


def test_the_default_fit_is_the_mle(result, panel):
    assert list(result.params.index) == list(oracle.TRUTH)
    assert_is_the_mle(result, panel, oracle.TRUTH)
    assert result.loglik == pytest.approx(
        oracle.Oracle(result.params).logliks(panel).sum(), abs=0.1
    )


@pytest.mark.exhaustive
def test_so_it_is_with_correlated_shocks_and_error_in_wages():
    model, truth = oracle.design(rich=True, correlated=["a", "b"])
    panel = oracle.panel(model, truth, n=2000)
    assert_is_the_mle(sj.fit(model, panel), panel, truth)


@pytest.mark.exhaustive
def test_correlations_stop_short_of_singular_and_say_so():
    model, truth = oracle.design(correlated=["a", "b"])
    panel = oracle.panel(model, truth | {"corr:a:b": 0.999})
    result = sj.fit(model, panel, fixed=oracle.TRUTH)
    assert result.converged and 0.953 < result.params["corr:a:b"] < 0.98
    assert "close to singular" in result.summary().to_string()


def test_a_check_that_no_resolution_passes_gets_advice_that_applies(result, panel, monkeypatch):
    monkeypatch.setattr(drivers, "remedies_of", lambda *task: policy.remedies_of(*task)[:1])
    monkeypatch.setattr(policy, "FAR", 0.0)
    with pytest.warns(sj.ConvergenceWarning, match="no finer resolution"):
        failed = sj.fit(oracle.design()[0], panel, start=result.params)
    assert failed.status is sj.Status.SIEVE_TOO_COARSE


def test_the_exact_estimators_coincide_and_the_others_are_refused(result, panel):
    other = sj.fit(result.model, panel.sort_index(), sj.MLE(), start=oracle.TRUTH)
    assert ((other.params - result.params) / result.std_errors).abs().max() < 0.005
    for estimator in (sj.NPL(), sj.SEES(omega=10.0), sj.SEES(sieve=sj.sieves.BSpline(5))):
        with pytest.raises(sj.ModelError, match="solves itself"):
            sj.fit(result.model, panel, estimator)


def test_a_saved_fit_keeps_its_numbers_and_its_check(result, tmp_path):
    result.save(tmp_path / "careers.sees")
    summary = sj.load(tmp_path / "careers.sees").summary()
    assert summary.to_string() == result.summary().to_string()
    assert "Distance to the MLE" in summary.to_string()


def firsts(panel):
    return panel.sort_values("period").groupby("unit").head(1)


@pytest.mark.exhaustive
def test_predictions_by_row_and_by_period():
    model, truth = oracle.design()
    panel = sj.simulate(model, truth, 600, covariates=oracle.FIRST)
    result = sj.fit(model, panel)
    right = oracle.Oracle(result.params)
    rows = result.predict(panel[:10]).rows.xs("estimate", axis=1, level=1)
    chances = [right.chances(*state) for state in panel[["period", *oracle.FIRST]][:10].to_numpy()]
    np.testing.assert_allclose(rows, chances, atol=1e-3)

    means, paths = right.by_period(firsts(panel)), sj.models.CareerPaths(result)
    table = paths.compare().unstack(0)
    np.testing.assert_allclose(table["estimate", "choice=b"], means[:, 1], atol=1e-4)
    np.testing.assert_allclose(table["estimate", "wage:a"], means[:, 3] / means[:, 0], rtol=1e-3)
    wages = panel[panel.choice == "a"].groupby("period").wage.mean()
    np.testing.assert_allclose(table["observed", "wage:a"], wages)
    matplotlib.use("Agg")
    assert [len(axes.lines) for axes in paths.plot().axes] == [6, 4]

    def effect(params):
        paid = params + 2 * (params.index == "school:Intercept")
        years = [oracle.Oracle(x).by_period(firsts(panel))[:, 2].sum() for x in (paid, params)]
        return years[0] - years[1]

    subsidy = {"school:Intercept": lambda theta: theta["school:Intercept"] + 2}
    change, level = paths.totals(subsidy).loc["change", "years_school"], effect(result.params)
    slopes = np.array([effect(result.params + x) - level for x in 1e-5 * np.eye(len(truth))]) / 1e-5
    assert change["estimate"] == pytest.approx(level, abs=1e-3)
    assert change["std_error"] == pytest.approx(np.sqrt(slopes @ result.cov @ slopes), rel=0.01)


@pytest.mark.exhaustive
def test_hidden_types_and_an_estimated_discount_are_recovered():
    careers, truth = oracle.design(discount=sj.Parameter("discount", 0.5))
    model = sj.models.Mixture(careers, ["a:Intercept"], "unit")
    del (truth := dict(truth))["a:Intercept"]
    truth |= {"type1:a:Intercept": 1.7, "type2:a:Intercept": 2.3, "share2:Intercept": 0.3}
    truth |= {"discount": 0.9}
    panel = sj.simulate(model, truth, 1500, covariates=oracle.FIRST)
    result = sj.fit(model, panel)
    assert result.converged
    assert ((result.params - pd.Series(truth)) / result.std_errors).abs().max() < 3.5

    odds = np.exp(result.params["share2:Intercept"])
    shares = np.array([1, odds]) / (1 + odds)
    types = [
        oracle.Oracle({**result.params, "a:Intercept": result.params[f"type{k}:a:Intercept"]})
        for k in (1, 2)
    ]
    by_unit = [np.exp(np.bincount(panel.unit, each.logliks(panel))) for each in types]
    assert result.loglik == pytest.approx(np.log(shares @ by_unit).sum(), abs=0.2)
    years = shares @ [each.by_period(firsts(panel))[:, 0].sum() for each in types]
    totals = sj.models.CareerPaths(result).totals()
    assert totals.loc["years_a", "estimate"] == pytest.approx(years, abs=1e-3)


@pytest.mark.exhaustive
def test_a_term_that_repeats_another_is_named():
    model, _ = oracle.design(rewards={"school": "last_school + I(2 * last_school)"})
    with pytest.warns(sj.ConvergenceWarning, match="last_school"):
        result = sj.fit(model, oracle.panel(*oracle.design()))
    assert result.status is sj.Status.UNIDENTIFIED


def test_a_sample_from_a_fit_is_whole_careers(result):
    people = result.simulate(50, covariates=oracle.FIRST)
    assert people.groupby("unit").period.agg(list).tolist() == [[0, 1, 2, 3, 4]] * 50
    assert len(sj.prepare(result.model, people)[1]["choice"]) == 250
