"""What JAX lets a user's code do in silence, or fails on obscurely."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import seesjax as sj
from seesjax._jax.compiling import compiled
from seesjax.fitting.checks import check
from tests.cases import Regression, regression_data

TABLE, NEXT = jnp.arange(5.0) ** 2, jnp.array([1, 2, 3, 4, 4])


class Ladder(sj.FiniteModel):
    read: object
    parameters, covariates, outcomes = (sj.Parameter("b"),), ("state",), ("y",)

    def guess(self, theta):
        return jnp.zeros(5)

    def psi(self, p, theta):
        return theta["b"] * jnp.arange(5) + 0.5 * p[jnp.arange(5) - 1]

    def loglik(self, p, theta, row):
        return -((row["y"] - self.read(p, row["state"].astype(int))) ** 2) / 2


def rows(*states):
    return {"state": np.array(states, dtype=float), "y": np.ones(len(states))}


READS = {
    "scalar": lambda p, s: p[s],
    "array": lambda p, s: p[jnp.array([s, 0])].sum(),
    "constant table": lambda p, s: TABLE[s] * p[0],
    "table of states": lambda p, s: p[NEXT[s]],
    "matrix": lambda p, s: jnp.outer(p, p)[1, s],
    "take": lambda p, s: jnp.take(p, s),
    "assignment": lambda p, s: jnp.zeros(5).at[s].set(1.0) @ p,
    "under jit": jax.jit(lambda p, s: p[s]),
    "in a loop": lambda p, s: lax.fori_loop(0, 2, lambda _, x: x + p[s], 0.0),
    "in a branch": lambda p, s: lax.cond(p[0] < 9, lambda: p[s], lambda: p[0]),
}


@pytest.mark.parametrize("name", READS)
def test_data_that_index_out_of_range_are_refused(name):
    model = Ladder(READS[name])
    check(model, rows(0, 4, 2), sj.MLE())
    for wrong in 5, -1:
        with pytest.raises(sj.DataError, match=rf"Ladder.loglik .* row 1, where state = {wrong}"):
            check(model, rows(0, wrong, 2), sj.MLE())


@pytest.mark.parametrize(
    "read",
    [
        lambda p, s: p[-1] * s + p[jnp.array([-1, -2])].sum(),
        lambda p, s: p[s % 5] + p[jnp.clip(s, 0, 4)] + jnp.take(p, s, mode="clip"),
        lambda p, s: jnp.where((s >= 0) & (s < 5), p[s], 0.0) + (s == 2) * p[s],
        lambda p, s: p.at[jnp.abs(s)].get(mode="fill", fill_value=0.0),
        lambda p, s: jnp.interp(s, jnp.arange(5.0), p),
    ],
)
def test_a_deliberate_or_discarded_read_is_allowed(read):
    check(Ladder(read), rows(-1, 5, 2), sj.MLE())


def test_the_row_is_named_as_the_user_knows_it():
    frame = pd.DataFrame(rows(1, 5, 5), index=["a", "b", "c"])
    with pytest.raises(sj.DataError, match=r"row 'b' \(position 1\) and 1 more"):
        sj.fit(Ladder(READS["scalar"]), frame, sj.MLE())


def test_a_study_that_draws_states_out_of_range_is_refused():
    class Drawn(Ladder):
        def draw_outcomes(self, key, p, theta, data):
            return {"y": p[data["state"].astype(int)]}

    settings = {"n": 20, "estimators": sj.MLE(), "replications": 2, "covariates": rows(1, 5)}
    with pytest.raises(sj.DataError, match="out of range"):
        sj.monte_carlo(Drawn(READS["scalar"]), {"b": 1.0}, **settings)


class Network(Regression):
    """The solve gives back its right-hand side, so least squares still holds."""

    def psi(self, p, theta, row):
        matrix = jnp.eye(7) * (2 + jnp.tanh(p) ** 2) + 0.1 * row["x"] ** 2
        return jnp.linalg.solve(matrix, matrix.sum(1) * super().psi(p, theta, row)).mean()


def lapack_ranks(program, *args, platform="cpu"):
    text = jax.export.export(program, platforms=[platform])(*args).mlir_module()
    shapes = re.findall(r"custom_call @(?:lapack|cu)[^(]+.* : \(tensor<((?:\d+x)*)", text)
    return {shape.count("x") for shape in shapes}


def test_a_solve_within_psi_is_right():
    data = regression_data()
    design = np.column_stack([np.ones(200), data["x"], data["z"]])
    exact = np.linalg.lstsq(design, data["y"])[0]
    np.testing.assert_allclose(sj.fit(Network(), data, sj.MLE()).params, exact, atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.hessian(lambda x: jnp.linalg.solve(x, x[0] ** 2).sum())(x),
        lambda x: jax.grad(lambda x: jnp.linalg.slogdet(x)[1])(x),
        jnp.linalg.cholesky,
        jnp.linalg.eigvalsh,
        jnp.linalg.pinv,
        lambda x: jnp.linalg.qr(x)[1],
    ],
)
def test_a_users_factorisations_reach_lapack_one_at_a_time(function):
    """Batched calls hang only now and then, so a run that finishes proves too little."""
    matrices = np.eye(4) + np.arange(6.0).reshape(2, 3, 1, 1)
    plain = jax.jit(jax.vmap(jax.vmap(function)))
    guarded = jax.jit(jax.vmap(compiled(jax.vmap(function))))
    assert max(lapack_ranks(plain, matrices)) > 2
    assert lapack_ranks(guarded, matrices) == {2}
    assert max(lapack_ranks(guarded, matrices, platform="cuda")) > 2
    np.testing.assert_allclose(guarded(matrices), plain(matrices), atol=1e-9)


@jax.custom_vjp
def reversed_only(x):
    return x


reversed_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


def looped(x):
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1]), (0, x))[1] + jnp.sin(
        lax.while_loop(lambda y: jnp.abs(y) > 1e-300, lambda y: 0 * y, x)
    )


@pytest.mark.parametrize(
    ("function", "advice"), [(reversed_only, "custom_jvp"), (looped, "fixed number of steps")]
)
def test_code_without_the_needed_derivative_is_named(function, advice):
    class Mine(Regression):
        def psi(self, p, theta, row):
            return function(super().psi(p, theta, row))

    with pytest.raises(sj.ModelError, match=f"Mine.psi uses .*{advice}"):
        sj.fit(Mine(), regression_data(), sj.MLE())


def test_32_bit_mode_is_named():
    with jax.enable_x64(False), pytest.raises(sj.ModelError, match="64-bit mode is off"):
        sj.fit(Regression(), regression_data())
