"""The assembled derivatives, against plain autodiff and against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import seesjax as sj
from seesjax._jax.compiling import compiled
from seesjax.kinds.penalised import maximise_penalised
from seesjax.kinds.problem import Weights
from seesjax.kinds.registry import problem_of
from seesjax.kinds.scored import Point
from seesjax.model.criteria import Likelihood
from seesjax.model.parameters import Theta
from seesjax.numerics import batches, implicit, linalg
from seesjax.numerics.box import Box
from seesjax.sieves import BSpline, Chebyshev, Grid, Observed, Table
from tests.cases import Regression, regression_data
from tests.sieves.test_bases import scipy_splines

OMEGA = 7.0
WEIGHTS = Weights(1.0, OMEGA, 0.0)


class Pair(sj.SeparableModel):
    """Two values a row, each with its own function, and θ in the likelihood too."""

    parameters, covariates, outcomes = Regression.parameters, ("x", "z"), ("y",)

    def guess(self, theta, row):
        return jnp.zeros(2)

    def domain(self):
        return 0.0, 1.0

    def sieve_inputs(self, theta, row):
        return jax.nn.sigmoid(jnp.stack([theta["a"] * row["x"], theta["b"] ** 2 * row["z"]]))

    def psi(self, p, theta, row):
        return jnp.sin(p[::-1]) * theta["c"] + theta["a"] * row["x"]

    def loglik(self, p, theta, row):
        return -((row["y"] - p[0] * p[1] - theta["b"]) ** 2)


def small_game(form):
    rng = np.random.default_rng(0)
    frame = {"x": rng.standard_normal(30), "a": rng.integers(0, 2, 30), "b": rng.integers(0, 2, 30)}
    return sj.prepare(sj.models.EntryGame({"a": "0", "b": "1"}, "x", form=form), frame)


def plain_separable(model, data, sieve):
    """ℓ and ρ straight from their definitions, with the basis inside the differentiation."""

    def in_row(beta, theta, row):
        if isinstance(sieve, Table):
            p = beta
        else:
            basis = sieve.basis(*model.sieve_inputs(theta, row).T)
            p = basis @ beta if basis.ndim == 2 else beta.reshape(2, -1) @ basis
            p += 0 if model.offset(theta, row) is None else model.offset(theta, row)
        return model.loglik(p, theta, row), jnp.sum(model.residual(p, theta, row) ** 2)

    def totals(beta, theta):
        by_row = isinstance(sieve, Table)
        each = jax.vmap(in_row, (0 if by_row else None, None, 0))
        return map(jnp.sum, each(beta if by_row else beta[0], Theta(theta, model.names), data))

    return totals


def assert_equal_to_autodiff(model, data, sieve, totals):
    rng = np.random.default_rng(1)
    theta = rng.uniform(0.3, 1, len(model.names))
    rows = len(jax.tree.leaves(data)[0])

    def problem():
        return problem_of(
            model, jax.device_put(data), Likelihood(jnp.ones(rows)), jnp.asarray(theta), sieve
        )

    beta = rng.standard_normal(jax.eval_shape(lambda t: problem().guess(t), theta).shape) / 3

    def criterion(x):
        loglik, penalty = totals(x[: beta.size].reshape(beta.shape), x[beta.size :])
        return loglik - OMEGA * penalty

    found = compiled(lambda *point: problem().derivatives(Point(*point), WEIGHTS))(beta, theta)
    plain = compiled(lambda x: (*jax.value_and_grad(criterion)(x), jax.hessian(criterion)(x)))
    value, gradient, hessian = plain(np.r_[beta.ravel(), theta])
    border = np.reshape(found.beta_theta, (beta.size, -1))
    blocks = jax.scipy.linalg.block_diag(*np.asarray(found.beta_beta))
    assembled = np.block([[blocks, border], [border.T, found.theta_theta]])
    np.testing.assert_allclose(found.criterion, value, rtol=1e-12)
    np.testing.assert_allclose(np.r_[np.ravel(found.beta), found.theta], gradient, atol=1e-8)
    np.testing.assert_allclose(assembled, -hessian, atol=1e-8, rtol=1e-9)


@pytest.mark.parametrize(
    ("case", "sieve"),
    [
        ("index", BSpline(5)),
        ("paper", BSpline(13)),
        ("index", Table()),
        ("pair", Chebyshev(3)),
        ("pair", BSpline(9)),
    ],
    ids=lambda each: getattr(each, "label", each),
)
def test_per_row_derivatives_equal_autodiff(case, sieve):
    model, data = (Pair(), regression_data(20)) if case == "pair" else small_game(case)
    assert_equal_to_autodiff(model, data, sieve, plain_separable(model, data, sieve))


def test_rows_in_uneven_batches_equal_autodiff(monkeypatch):
    monkeypatch.setattr(batches, "_BATCH", 4)
    (model, data), sieve = small_game("index"), BSpline(5)
    assert batches.is_many(30)
    assert_equal_to_autodiff(model, data, sieve, plain_separable(model, data, sieve))


def test_counted_rows_equal_autodiff_over_all_rows():
    rng = np.random.default_rng(0)
    frame = {"state": rng.integers(0, 9, 50), "decision": rng.integers(0, 2, 50)}
    model, data = sj.prepare(sj.models.BusEngine(12, 0.9, [0.5, 0.5]), frame)

    def totals(beta, theta):
        p, theta = scipy_splines(5)(np.linspace(0, 1, 12)) @ beta[0], Theta(theta, model.names)
        terms = jax.vmap(lambda row: model.loglik(p, theta, row))(data)
        return terms.sum(), jnp.sum(model.residual(p, theta) ** 2)

    assert_equal_to_autodiff(model, data, BSpline(5), totals)


class PaperMonopoly:
    """The paper's appendix, in NumPy, on its grid of 1,000 points."""

    grid = np.linspace(0, 1, 1000)
    x = np.r_[0, 1, np.random.default_rng(0).uniform(size=98)]
    y = 0.6 * x + np.random.default_rng(1).standard_normal(100)
    at_data, at_grid = scipy_splines(6)(x), scipy_splines(6)(grid)

    def problem(self, points):
        data = {"x": jnp.asarray(self.x), "y": jnp.asarray(self.y)}
        return problem_of(
            sj.models.Monopoly(), data, Likelihood(jnp.ones(100)), jnp.ones(1), None, points
        )

    def loglik(self, beta):
        return -np.sum((self.y - self.at_data @ beta) ** 2) / 2 - 50 * np.log(2 * np.pi)

    def derivatives(self, beta, theta):
        """∇ᵦℓ, and the gradient, Hessian and cross derivative of ℓ − ωρ."""
        s, p = self.at_grid, self.at_grid @ beta
        gap, slope = p * np.exp(p) - theta * self.grid, np.exp(p) * (1 + p)
        score = self.at_data.T @ (self.y - self.at_data @ beta)
        bend = 2 * s.T * (slope**2 + gap * np.exp(p) * (2 + p)) @ s
        hessian = -self.at_data.T @ self.at_data - OMEGA * bend
        cross = 2 * OMEGA * s.T @ (self.grid * slope)
        return score, score - 2 * OMEGA * s.T @ (gap * slope), hessian, cross

    def inner(self, theta):
        near = np.linalg.lstsq(self.at_grid, np.log1p(theta * self.grid))[0]
        solve = optimize.root(lambda b: self.derivatives(b, theta)[1:3], near, jac=True, tol=1e-14)
        return solve.x


def test_monopoly_derivatives_equal_the_papers():
    paper, beta = PaperMonopoly(), np.linspace(-0.2, 0.9, 6) ** 2
    derive = compiled(lambda *point: paper.problem(Grid(1000)).derivatives(Point(*point), WEIGHTS))
    found = derive(beta[None], np.array([1.3]))
    ours = found.score.beta[0], found.beta[0], -found.beta_beta[0], -found.beta_theta[0, :, 0]
    for value, expected in zip(ours, paper.derivatives(beta, 1.3), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-10, atol=1e-10)


def outer_derivatives(problem, theta, weights):
    """The nested algorithm's value, gradient and information, after an exact inner solve."""
    held = Box.unbounded(len(theta))._replace(free=jnp.zeros(len(theta), dtype=bool))
    inner = maximise_penalised(
        problem, Point(problem.guess(theta), theta), held, weights, 1e-20, 60
    )
    return inner.probe.point, problem.outer_likelihood(
        inner.probe.point, inner.probe.details, weights
    )


def test_the_outer_gradient_equals_the_proposition_and_finite_differences():
    paper, theta, step = PaperMonopoly(), 1.3, 1e-3
    derive = compiled(lambda theta: outer_derivatives(paper.problem(Grid(1000)), theta, WEIGHTS)[1])
    value, gradient, information = derive(np.array([theta]))
    score, _, hessian, cross = paper.derivatives(paper.inner(theta), theta)
    below, at, above = (paper.loglik(paper.inner(theta + k * step)) for k in (-1, 0, 1))
    assert value == pytest.approx(at, rel=1e-12)
    assert gradient[0] == pytest.approx(-np.linalg.solve(hessian, cross) @ score, rel=1e-9)
    assert gradient[0] == pytest.approx((above - below) / (2 * step), rel=1e-5)
    assert information[0, 0] == pytest.approx((2 * at - above - below) / step**2, rel=1e-5)


@pytest.mark.exhaustive
def test_the_outer_hessian_equals_jaxopts_second_order_where_the_inputs_move():
    (model, data), sieve = small_game("index"), BSpline(4, roughness=0.01)
    totals, weights = plain_separable(model, data, sieve), Weights(1.0, OMEGA, 1.0)

    def stationarity(beta, theta):
        def criterion(beta):
            loglik, penalty = totals(beta, theta)
            return loglik - OMEGA * penalty - beta[0] @ sieve.roughness_matrix(2) @ beta[0]

        return jax.grad(criterion)(beta)

    @compiled
    def both(theta):
        problem = problem_of(
            model, jax.device_put(data), Likelihood(jnp.ones(30)), theta, sieve, Observed()
        )
        (beta, _), ours = outer_derivatives(problem, theta, weights)
        factor = linalg.lu(jax.jacfwd(stationarity)(beta, theta)[:, :, 0])

        def outer(theta):
            return next(totals(implicit.implicit_root(stationarity, beta, theta, factor), theta))

        return ours, (outer(theta), jax.grad(outer)(theta), -jax.hessian(outer)(theta))

    for found, expected in zip(*both(np.array([0.8, -0.3, 1.5])), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
