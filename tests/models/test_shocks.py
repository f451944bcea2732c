"""The shocks' logarithms, and their hand-written derivatives."""

import jax
import numpy as np
from scipy import special, stats

from seesjax.models.choice.bellman import expected_maximum
from seesjax.models.shocks import log_probability


def test_the_probits_logarithm_is_scipys_far_into_both_tails():
    x = np.concatenate([np.linspace(-45, 30, 751), [-1e6, -36 - 1e-9, 0.0]])
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: log_probability(x, "probit"))))(x)
    np.testing.assert_allclose(logs, special.log_ndtr(x), rtol=1e-12)
    hazard = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    np.testing.assert_allclose(slopes[:751], hazard[:751], rtol=1e-11)


def test_the_expected_maximum_has_the_logits_derivatives():
    values = np.array([800.0, 801.0, 799.5, -np.inf])
    chances = special.softmax(values)

    def maximum(values):
        return expected_maximum(values[:, None])[0]

    np.testing.assert_allclose(maximum(values), special.logsumexp(values), rtol=1e-15)
    np.testing.assert_allclose(jax.grad(maximum)(values), chances, atol=1e-12)
    covariance = np.diag(chances) - np.outer(chances, chances)
    np.testing.assert_allclose(jax.hessian(maximum)(values), covariance, atol=1e-12)
