import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, stats

from seesjax.sieves import Bernstein, BSpline, Chebyshev, Grid, Quadrature

X = np.r_[0.0, 1.0, 1 / 3, np.random.default_rng(0).uniform(size=40)]


def scipy_splines(size):
    knots = np.arange(-3, size + 1) / (size - 3)
    return interpolate.BSpline(knots, np.eye(size), 3)


@pytest.mark.parametrize("size", [4, 6, 30])
def test_splines_and_their_derivatives_equal_scipys(size):
    x, function = np.r_[X, -0.05, 1.05], BSpline(size).basis
    for order in range(3):
        found = jax.jit(jax.vmap(function))(x)
        np.testing.assert_allclose(found, scipy_splines(size)(x, order), atol=1e-9)
        function = jax.jacfwd(function)


def test_a_tensor_spline_equals_scipys():
    coefficients = np.random.default_rng(1).standard_normal((7, 7))
    expected = interpolate.NdBSpline((scipy_splines(7).t,) * 2, coefficients, 3)
    found = jax.jit(BSpline(7).basis)(X, X[::-1]) @ coefficients.ravel()
    np.testing.assert_allclose(found, expected(np.column_stack([X, X[::-1]])), atol=1e-12)


def test_polynomials_equal_numpys_and_scipys():
    chebyshev = np.polynomial.chebyshev.chebvander(2 * X - 1, 5)
    bernstein = stats.binom.pmf(np.arange(6)[None], 5, X[:, None])
    np.testing.assert_allclose(jax.jit(Chebyshev(6).basis)(X), chebyshev, atol=1e-12)
    np.testing.assert_allclose(jax.jit(Bernstein(6).basis)(X), bernstein, atol=1e-12)


@pytest.mark.parametrize("sieve", [Chebyshev(5), Bernstein(5)])
def test_polynomials_are_differentiable_at_the_ends(sieve):
    bends = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(sieve.basis))))(jnp.array([0.0, 1e-9, 1.0]))
    np.testing.assert_allclose(bends[0], bends[1], atol=1e-4)
    assert np.isfinite(bends).all()


def test_quadrature_integrates_what_the_grid_sums():
    nodes, weights = Quadrature().place(BSpline(6), 2)
    assert weights @ np.exp(nodes.sum(axis=1)) == pytest.approx(1000 * (np.e - 1) ** 2, rel=1e-12)
    nodes, weights = Grid(1000).place(BSpline(6), 1)
    assert weights @ np.exp(nodes[:, 0]) == pytest.approx(1000 * (np.e - 1), rel=1e-3)


@pytest.mark.parametrize("size", [3, 6.5, "6"])
def test_a_bad_size_is_named(size):
    with pytest.raises(ValueError, match="size of a cubic B-spline"):
        BSpline(size)
