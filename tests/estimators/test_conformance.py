"""Every estimator on every built-in model."""

import numpy as np
import pytest

import seesjax as sj
from tests.cases import gap, sample

ESTIMATORS = {
    "nested": sj.SEES(),
    "joint": sj.SEES("joint"),
    "alternating": sj.SEES("alternating"),
    "AMLE": sj.AMLE(),
    "MLE": sj.MLE(),
    "MPEC": sj.MPEC(),
    "NPL": sj.NPL(),
    "two-step": sj.TwoStep(),
}
NEED_AN_EXACT_EQUILIBRIUM = {"MLE", "MPEC", "NPL", "two-step"}
# Each pair compiles a program. These share theirs with other tests, or cost little.
ROUTINE = {
    "monopoly": set(ESTIMATORS),
    "entry": set(ESTIMATORS) - {"alternating", "AMLE"},
    "bus": {"nested", "MLE", "MPEC", "NPL"},
    "stores": {"MLE"},
    "miles": NEED_AN_EXACT_EQUILIBRIUM,
}
PAIRS = [
    pytest.param(case, name, marks=() if name in routine else pytest.mark.exhaustive)
    for case, routine in ROUTINE.items()
    for name in ESTIMATORS
]


@pytest.mark.parametrize(("case", "name"), PAIRS)
def test_each_estimator_recovers_the_truth_or_is_refused(case, name, pytestconfig):
    (model, data, truth), estimator = sample(case), ESTIMATORS[name]
    if case == "miles" and name in NEED_AN_EXACT_EQUILIBRIUM:
        with pytest.raises(sj.ModelError, match="continuous state"):
            sj.fit(model, data, estimator)
        return

    result = sj.fit(model, data, estimator)
    assert (
        result.converged and result.nobs == len(data) and list(result.params.index) == list(truth)
    )
    assert np.linalg.eigvalsh(result.cov).min() > 0
    assert (np.abs(result.params - list(truth.values())) < 3.5 * result.std_errors).all()
    if estimator.efficient:
        exact = sj.fit(model, data, sj.AMLE() if case == "miles" else sj.MLE())
        assert gap(result, exact) < 0.02
        np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=0.02)

    # The model is the true one, so every kind of covariance estimates the same thing.
    # A sandwich that allows for estimated transitions is a program of its own.
    cheap = pytestconfig.getoption("exhaustive") or case not in ("bus", "miles")
    for cov_type in ("opg", "robust")[: 1 + cheap]:
        other = sj.fit(model, data, estimator, cov_type=cov_type)
        np.testing.assert_allclose(other.std_errors, result.std_errors, rtol=0.3)
    last = list(truth)[-1]
    held = sj.fit(model, data, estimator, fixed={last: truth[last]})
    assert held.converged and held.params[last] == truth[last] and held.std_errors[last] == 0
    limit = result.params[last] - result.std_errors[last]
    bounded = sj.fit(model, data, estimator, bounds={last: (None, limit)})
    assert bounded.converged and bounded.on_bound == (last,) and bounded.params[last] == limit
