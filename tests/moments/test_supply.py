"""Supply, nests, correlated tastes and micro moments. The figures are those of pyblp 1.3.0.

`benchmarks/demand_cases.py` computes them.
"""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.estimators import gauss_newton
from tests.moments import markets


def assert_matches(result, objective, estimates, errors):
    assert result.converged and result.objective == pytest.approx(objective, rel=1e-6)
    np.testing.assert_allclose(result.params, estimates, atol=3e-6)
    np.testing.assert_allclose(result.std_errors, errors, atol=3e-6)


def assert_merger_matches(result, surpluses, price):
    firms, before = result.data.firm_ids, sj.models.Pricing(result)
    after = before.after({firms.max(): firms.min()})
    found = [each.surplus(average=True)["estimate"].item() for each in (before, after)]
    np.testing.assert_allclose(found, surpluses, rtol=1e-6)
    assert after.prices(average=True)["estimate"].item() == pytest.approx(price, rel=1e-6)


@pytest.fixture(scope="module")
def everything():
    design = markets.with_everything()
    return sj.fit(design["model"], sj.simulate(**design), weighting="one-step")


# A merger takes longer to compile than a fit.
with_and_without_merger = pytest.mark.parametrize(
    "merges", [False, pytest.param(True, marks=pytest.mark.exhaustive)]
)


@with_and_without_merger
def test_nested_cereals(data_dir, merges):
    result = sj.fit(*markets.nested_cereals(data_dir / "demand"), weighting="one-step")
    assert_matches(result, 296.8439855, [-6.904403, 0.953721], [0.493166, 0.019678])
    if merges:
        assert_merger_matches(result, [0.0967928888, 0.0966552867], 0.1260763306)


def test_nests_correlation_and_supply_from_default_starts(everything):
    demand = [1.954706, 0.975735, 0.483367, -1.466818], [0.079386, 0.01672, 0.011143, 0.033777]
    tastes = [0.969931, 0.374042, 0.792808, 0.426964], [0.018457, 0.017228, 0.020383, 0.015773]
    costs = [1.49043, 0.10169, 1.01807], [0.020312, 0.00383, 0.013995]
    assert_matches(everything, 0.2084204, *np.hstack([demand, tastes, costs]))
    assert_merger_matches(everything, [0.62208534, 0.55094053], 2.93478855)


@with_and_without_merger
def test_a_lognormal_taste_and_a_survey_with_second_choices(merges):
    design = markets.with_a_survey()
    start = {name: x + 0.1 for name, x in design["params"].items() if ":" in name}
    result = sj.fit(design["model"], sj.simulate(**design), weighting="at-start", start=start)
    assert_matches(
        result,
        5.0915431,
        [0.114806, 0.298752, -1.011079, 0.811967, 0.568988, 0.697034, 0.617634, -0.038233],
        [0.27782, 0.169825, 0.017669, 0.023924, 0.108535, 0.172164, 0.279997, 0.059422],
    )
    if merges:
        assert_merger_matches(result, [1.99093294, 1.73408371], 2.45880128)


def test_a_fit_with_supply_is_saved(everything, tmp_path):
    everything.save(tmp_path / "fit.sees")
    pd.testing.assert_frame_equal(sj.load(tmp_path / "fit.sees").cov, everything.cov)


def test_the_search_without_second_derivatives_ends_where_newtons_does(everything, monkeypatch):
    monkeypatch.setattr(gauss_newton, "suits", lambda *_: False)
    result = sj.fit(everything.model, everything.data, weighting="one-step")
    assert result.path.steps.item() != everything.path.steps.item()
    np.testing.assert_allclose(result.summary(), everything.summary(), atol=1e-4)
