import pytest

import seesjax as sj
from tests.results.toys import Linear


@pytest.fixture(scope="module")
def held(fit_linear):
    return fit_linear(fixed={"z": 0})


def test_it_equals_the_wald_test_of_a_normal_regression(linear, fit_linear, ols):
    expected = ols.wald_test("x = 2, z = 0", use_f=False, scalar=True)
    restricted = fit_linear(fixed={"x": 2, "z": 0})
    for test in [linear.lr_test(restricted), restricted.lr_test(linear)]:
        assert (test.statistic, test.df, test.notes) == (pytest.approx(expected.statistic), 2, ())
        assert test.p_value == pytest.approx(expected.pvalue)


def test_a_smaller_model_must_have_the_same_likelihood(linear, held, sample, tmp_path):
    smaller = sj.fit(Linear(("x",)), sample, sj.MLE())
    assert linear.lr_test(smaller).statistic == pytest.approx(linear.lr_test(held).statistic)
    unrelated = sj.fit(Linear(("x",)), sample.assign(x=sample["x"] ** 2), sj.MLE())
    with pytest.raises(ValueError, match="not nested, or were fitted to different data"):
        linear.lr_test(unrelated)
    linear.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="a loaded result lacks the model"):
        sj.load(tmp_path / "fit").lr_test(smaller)


def test_fits_that_are_not_nested_are_refused(held, fit_linear):
    for fixed in [{"z": 0}, {"x": 0}, {"x": 0, "z": 1}, {"const": 0, "x": 0}]:
        with pytest.raises(ValueError, match="not nested"):
            held.lr_test(fit_linear(fixed=fixed))


def test_other_data_are_refused(held, fit_linear, sample):
    with pytest.raises(ValueError, match="different data"):
        held.lr_test(fit_linear(sample.assign(y=sample["y"] + 0.01)))


def test_a_pseudo_likelihood_is_refused(linear, held, altered):
    with pytest.raises(ValueError, match="NPL does not maximise the likelihood"):
        held.lr_test(altered(linear, {"efficient": False, "estimator": "NPL"}))


def test_a_larger_model_that_fits_worse_is_refused(held, fit_linear):
    with pytest.raises(ValueError, match="not at its maximum"):
        held.lr_test(fit_linear(bounds={"z": (3, 4)}))


def test_broken_assumptions_are_noted(held, fit_linear):
    assert "z lies on a bound" in repr(held.lr_test(fit_linear(bounds={"z": (0, None)})))
    assert "independent rows" in repr(held.lr_test(fit_linear(cov_type="robust")))


def test_weights_are_refused(held, fit_linear, sample):
    with pytest.raises(ValueError, match="sampling weights"):
        held.lr_test(fit_linear(weights=1 + sample["x"]))


def test_a_sieve_fit_is_judged_by_the_exact_likelihood(linear, held, sample, altered, tmp_path):
    loose = sj.fit(Linear(), sample, sj.SEES("joint", omega=30.0), fixed={"z": 0})
    expected = pytest.approx(linear.lr_test(held).statistic, abs=1e-8)
    assert loose.loglik > held.loglik + 1 and linear.lr_test(loose).statistic == expected
    loose.save(tmp_path / "loose")
    loaded = sj.load(tmp_path / "loose")
    assert linear.lr_test(loaded).statistic == expected

    unchecked = altered(loaded, check=None)
    unchecked._digests = loaded._digests
    with pytest.raises(ValueError, match="cannot be compared"):
        linear.lr_test(unchecked)
