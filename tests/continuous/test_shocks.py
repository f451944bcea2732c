import numpy as np
import pytest

from seesjax.models import EmpiricalShock, NormalShock


@pytest.mark.parametrize(("dimensions", "nodes"), [(1, None), (2, None), (4, None), (3, 3)])
def test_normal_rules_have_the_normal_moments(dimensions, nodes):
    shock = NormalShock(dimensions, nodes)
    x, weights = shock.nodes, shock.weights
    np.testing.assert_allclose([weights @ x, weights @ x**3], 0, atol=1e-12)
    np.testing.assert_allclose(x.T * weights @ x, np.eye(dimensions), atol=1e-12)
    if dimensions != 4:
        np.testing.assert_allclose(weights @ x**4, 3)


@pytest.mark.parametrize(
    "sample", [np.random.default_rng(0).gamma(2, size=200), [3.0], [1.0, 1.0, 4.0]]
)
def test_an_empirical_rule_has_the_first_ten_moments(sample):
    shock, powers = EmpiricalShock(sample), np.arange(10)
    moments = np.mean(np.array(sample)[:, None] ** powers, axis=0)
    np.testing.assert_allclose(shock.weights @ shock.nodes**powers, moments, rtol=1e-9)


@pytest.mark.parametrize("sample", [[], [[1.0, 2.0]], [1.0, np.nan], ["far"]])
def test_a_bad_sample_is_refused(sample):
    with pytest.raises((ValueError, TypeError), match="shock's sample"):
        EmpiricalShock(sample)
