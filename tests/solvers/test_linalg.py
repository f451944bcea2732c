import jax
import numpy as np
import pytest

from seesjax.numerics import linalg
from seesjax.numerics.jacobians import value_and_jacobian


@pytest.mark.parametrize("size", [1, 2, 7, 25])
def test_batched_solves_equal_numpys(size):
    rng = np.random.default_rng(size)
    square, rhs = rng.standard_normal((4, size, size)), rng.standard_normal((4, size, 3))
    if size > 1:
        square[:, 0, 0] = 0  # This needs a pivot.
    definite = square @ square.mT + np.eye(size)

    @jax.jit
    @jax.vmap
    def solves(square, definite, rhs):
        lu, (cholesky, accepted) = linalg.lu(square), linalg.cholesky(definite)
        verdicts = accepted, linalg.cholesky(-definite)[1], linalg.damped_cholesky(-definite)[1]
        return (lu.solve(rhs), lu.solve(rhs, transpose=True), cholesky.solve(rhs)), verdicts

    found, (accepted, wrongly_accepted, damped) = solves(square, definite, rhs)
    for solution, matrix in zip(found, (square, square.mT, definite), strict=True):
        np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-9)
    assert accepted.all() and damped.all() and not wrongly_accepted.any()


def test_inverses_leave_out_held_parameters_whatever_the_units():
    root = np.random.default_rng(0).standard_normal((4, 9)) * [[1e8], [1], [1e-8], [1]]
    matrix, free = root @ root.T, np.array([True, False, True, True])
    expected = np.zeros((4, 4))
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    half = jax.jit(linalg.inverse_root)(matrix, free)[0]
    np.testing.assert_allclose(half @ half.T, expected, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(linalg.inverse)(matrix, free), expected, rtol=1e-9)


@pytest.mark.parametrize("size", [5, 131])
def test_a_jacobian_is_the_same_in_batches(size):
    rng = np.random.default_rng(0)
    matrix, x = rng.standard_normal((3, size)), rng.standard_normal(size)
    value, jacobian = jax.jit(lambda x: value_and_jacobian(lambda x: matrix @ x**2, x))(x)
    np.testing.assert_allclose(value, matrix @ x**2)
    np.testing.assert_allclose(jacobian, 2 * matrix * x)
