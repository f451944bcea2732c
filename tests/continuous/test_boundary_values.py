"""Boundary conditions, scalar unknowns, derivatives, groups and shapes, against closed forms."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, least_squares

import seesjax as sj
from seesjax.kinds.continuous.space import Space
from seesjax.kinds.continuous.tiles import tile
from seesjax.kinds.problem import Weights
from seesjax.kinds.registry import equilibrium, problem_of
from seesjax.kinds.scored import Point
from seesjax.model.criteria import UNIT, Likelihood
from seesjax.sieves import Bernstein, BSpline, Chebyshev, Shaped
from tests.continuous.toys import Wave

RESERVES, NOISE, TRUTH = np.array([2.0, 5.0, 12.0]), 0.02, np.array([0.1, 0.3])


class Mine(sj.ContinuousModel):
    """Hotelling's mine. p is the price and the stock; we see the price and its rate of rise."""

    parameters: ClassVar = (sj.Parameter("rate", 0.2, lower=0), sj.Parameter("cost", 0.1))
    covariates: ClassVar = ("age", "reserves")
    outcomes: ClassVar = ("price", "rise")

    def domain(self):
        return 0.0, 1.0

    def groups(self):
        return {"reserves": RESERVES}

    def scalars(self, theta, group):
        return {"life": 3 * group["reserves"]}

    def guess(self, theta, state, group):
        return jnp.array([0.5 + state[0] / 2, group["reserves"] * (1 - state[0])])

    def residual(self, p, theta, state):
        price, _ = p(state)
        motion = jnp.array([theta["rate"] * (price - theta["cost"]), price - 1])
        return p.derivative(state) - p["life"] * motion

    def boundary(self, p, theta):
        return jnp.array([p(0)[1] - p.group["reserves"], p(1)[1], p(1)[0] - 1])

    def loglik(self, p, theta, row):
        rise = p.derivative(row["age"])[0] / p["life"]
        return -((row["price"] - p(row["age"])[0]) ** 2 + (row["rise"] - rise) ** 2) / NOISE**2 / 2


def life(theta, reserves):
    rate, cost = theta
    return brentq(
        lambda t: (1 - cost) * (t + np.expm1(-rate * t) / rate) - reserves, 0, 1e3, xtol=1e-14
    )


def path(theta, data):
    lives = data["reserves"].map({each: life(theta, each) for each in RESERVES})
    rent = (1 - theta[1]) * np.exp(-theta[0] * lives * (1 - data["age"]))
    return np.column_stack([theta[1] + rent, theta[0] * rent])


@pytest.fixture(scope="module")
def mines():
    rng = np.random.default_rng(0)
    reserves = rng.choice(RESERVES, 200, p=[0.05, 0.8, 0.15])
    data = pd.DataFrame({"age": rng.uniform(size=200), "reserves": reserves})
    data[["price", "rise"]] = path(TRUTH, data) + NOISE * rng.normal(size=(200, 2))
    return data


@pytest.fixture(scope="module")
def fitted(mines):
    return sj.fit(Mine(), mines)


def test_a_grouped_boundary_value_model_gives_the_closed_form_mle(fitted, mines):
    seen = mines[["price", "rise"]].to_numpy()
    exact = least_squares(lambda t: (path(t, mines) - seen).ravel() / NOISE, TRUTH, xtol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)))
    assert fitted.converged
    assert np.abs((fitted.params - exact.x) / errors).max() < 1e-3
    np.testing.assert_allclose(fitted.std_errors, errors, rtol=0.02)
    assert fitted.loglik == pytest.approx(-exact.cost, abs=1e-5)


def lives(model, theta, p, data):
    with pytest.raises(sj.ModelError, match=r"p\.of\(row\)"):
        p(0.5)
    return jax.vmap(lambda row: p.of(row)["life"])(model.groups())


def test_a_scalar_unknown_has_a_standard_error(fitted):
    table, theta = fitted.derive(lives), fitted.params.to_numpy()
    for reserves, (_, row) in zip(RESERVES, table.iterrows(), strict=True):
        slope = [
            (life(theta + h, reserves) - life(theta - h, reserves)) / 2e-6 for h in 1e-6 * np.eye(2)
        ]
        assert row["estimate"] == pytest.approx(life(theta, reserves), rel=1e-7)
        assert row["std_error"] == pytest.approx(
            np.sqrt(slope @ fitted.cov.to_numpy() @ slope), rel=1e-4
        )


class Tied(Mine):
    """Its units span groups, so the Hessian in β is not block-diagonal."""

    def score_unit(self, total, theta, row):
        return -jnp.log1p(-total)


@pytest.mark.parametrize("model", [Mine(), Tied()], ids=["rows", "units"])
def test_the_step_by_groups_is_that_of_the_whole_hessian(model, mines):
    data = {name: jnp.asarray(column[:30]) for name, column in mines.items()}
    data[UNIT] = jnp.arange(30) // 3 * 3

    @jax.jit
    def steps(theta):
        problem = problem_of(model, data, Likelihood(jnp.ones(30)), theta, Chebyshev(4))
        beta, weights = problem.guess(theta), Weights(1.0, 1.0, 0.0, rough=False)
        found = problem.derivatives(Point(beta, theta), weights)
        hessian = jax.hessian(lambda beta: problem.penalised(beta, theta, weights)[0])(beta)
        if problem.blocks_are_exact:
            return jnp.einsum("gij,gh->gihj", found.beta_beta, jnp.eye(3)), -hessian
        ones = jnp.ones_like(beta)
        solver, _ = problem.curvature(Point(beta, theta), weights, found.beta_beta)
        return solver.apply(ones[..., None])[..., 0], -jnp.tensordot(hessian, ones)

    ours, dense = steps(jnp.asarray(TRUTH))
    np.testing.assert_allclose(ours, dense, rtol=1e-8, atol=1e-8 * np.abs(dense).max())


def test_conditions_that_contradict_each_other_have_no_solution():
    class Torn(Wave):
        def residual(self, p, theta, state):
            return p.derivative(state) - theta["theta"]

        def boundary(self, p, theta):
            return jnp.array([p(0), p(1) - 1])

    found = jax.jit(lambda theta: equilibrium(Torn(), theta)[1])
    assert found(jnp.ones(1)) and not found(jnp.full(1, 1.1))


def test_a_row_in_no_group_is_refused(mines):
    with pytest.raises(sj.DataError, match="not in exactly one of the model's groups"):
        sj.fit(Mine(), mines.replace({"reserves": {2.0: 3.0}}))


def test_groups_refuse_observed_points(mines):
    with pytest.raises(sj.ModelError, match="has groups"):
        sj.fit(Mine(), mines, sj.SEES(points=sj.sieves.Observed()))


def test_tiles_hold_each_row_once_in_linear_space():
    rng, layout = np.random.default_rng(0), jax.jit(tile, static_argnums=1)
    for skew in (0.02, 0.3, 30):
        groups = rng.choice(12, 101, p=rng.dirichlet(np.full(12, skew)))
        tiles = jax.tree.map(np.asarray, layout(groups, 12))
        np.testing.assert_array_equal(tiles.rows.ravel()[tiles.slots], np.arange(101))
        assert (groups[tiles.rows] == tiles.groups[:, None]).all()
        assert tiles.rows.size <= 2 * 101 + 12


class Plane(Wave):
    covariates: ClassVar = ("x", "z")


@pytest.mark.parametrize(
    "sieve",
    [
        Shaped(BSpline(5), "increasing", axis=1),
        Shaped(Bernstein(4), "decreasing", "nonnegative"),
        Shaped(BSpline(4), "nonnegative"),
    ],
    ids=lambda sieve: sieve.label,
)
def test_every_member_of_a_shaped_sieve_has_its_shape(sieve):
    space, axis = Space(Plane(), sieve), np.linspace(0, 1, 15)
    states = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    blocks = np.random.default_rng(0).normal(size=(20, space.size))
    read = jax.jit(jax.vmap(lambda block: jax.vmap(space.function(block, {}))(states)))
    values = np.asarray(read(blocks)).reshape(20, 15, 15)
    steps = np.diff(values, axis=1 + sieve.axis)
    assert (steps >= 0).all() == ("increasing" in sieve.shapes)
    assert (steps <= 0).all() == ("decreasing" in sieve.shapes)
    assert (values >= 0).all() == ("nonnegative" in sieve.shapes)


def test_a_shape_that_binds_is_kept_and_one_that_does_not_costs_nothing():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    noise, estimator = 0.05 * rng.normal(size=400), sj.SEES(sieve=Shaped(BSpline(10), "increasing"))
    data = {"x": x, "y": np.sin(x) + noise}
    result = sj.fit(Wave(), data, estimator, start={"theta": 0.5})
    exact = least_squares(lambda t: np.sin(t * x) - data["y"], 1.0).x[0]
    assert result.converged
    assert abs(result.params["theta"] - exact) < 0.02 * result.std_errors["theta"]

    # This equilibrium falls beyond x = 0.87.
    with pytest.warns(sj.ConvergenceWarning):
        result = sj.fit(Wave(), data, estimator, fixed={"theta": 3.0})
    assert np.diff(result._record.solution.fitted.p).min() >= -1e-12


def test_a_shape_needs_a_sieve_and_a_model_that_can_hold_it():
    with pytest.raises(TypeError, match="BSpline or a Bernstein"):
        Shaped(Chebyshev(5), "increasing")
    with pytest.raises(ValueError, match="both"):
        Shaped(BSpline(5), "increasing", "decreasing")
    with pytest.raises(sj.ModelError, match="Only a ContinuousModel"):
        Shaped(BSpline(5), "increasing").basis(jnp.zeros(3))


def test_chebyshev_derivatives_match_numpy_inside_and_beyond_the_domain():
    u, size = np.array([-0.1, 0.0, 0.3, 1.0, 1.05]), 21
    function = Chebyshev(size).basis
    for order in range(3):
        expected = [np.polynomial.Chebyshev.basis(k, [0, 1]).deriv(order)(u) for k in range(size)]
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(u).T, expected, rtol=1e-9, atol=1e-8)
        function = jax.jacfwd(function)
