"""Robust covariances allow for `calibrate`: each equals the infinitesimal jackknife in NumPy."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

import seesjax as sj
from tests.results.toys import normal_loglik

STATES, DISCOUNT = 12, 0.95


class Scaled(sj.SeparableModel):
    """p = θ·x·(the mean of z), written as a fixed point."""

    parameters: ClassVar = (sj.Parameter("theta"),)
    covariates: ClassVar = ("x", "z")
    outcomes: ClassVar = ("y",)
    scale: float = 1.0
    way: str = eqx.field(static=True, default="mean")

    def calibrate(self, data, weights):
        mean = jnp.average(data["z"], weights=weights)
        if self.way == "loop":
            halve = lambda x: (x + mean) / 2  # noqa: E731
            return Scaled(lax.while_loop(lambda x: abs(x - mean) > 1e-13, halve, 0.0), self.way)
        if self.way == "empty cell":
            cells = weights[:, None] * jnp.array([[1.0, 0.0]])
            totals = cells.sum(axis=0)
            mean = jnp.where(totals > 0, data["z"] @ cells / totals, 0.0).sum()
        return Scaled(mean, self.way)

    def psi(self, p, theta, row):
        return (p + theta["theta"] * self.scale * row["x"]) / 2

    def loglik(self, p, theta, row):
        return normal_loglik(row["y"] - p)


@pytest.fixture(scope="module")
def generated():
    rng = np.random.default_rng(0)
    x, noise, z = rng.normal(size=(3, 1500))
    frame = pd.DataFrame({"x": x, "z": 1 + z + noise / 2, "y": 2 * x + noise})
    return frame.assign(w=rng.uniform(1, 3, 1500), town=np.arange(1500) // 10)


def influence(frame, w):
    x, y, z = (frame[name].to_numpy() for name in "xyz")
    slope, scale = (w @ (x * y)) / (w @ x**2), np.average(z, weights=w)
    return w * (x * (y - slope * x) / (w @ x**2) - slope / scale * (z - scale) / w.sum()) / scale


@pytest.mark.parametrize("way", ["mean", "loop", "empty cell"])
def test_a_generated_regressor_with_weights_and_clusters(generated, way):
    result = sj.fit(Scaled(way=way), generated, sj.MLE(), weights="w", cluster="town")
    totals = np.bincount(generated["town"], influence(generated, generated["w"].to_numpy()))
    assert result.cov.iloc[0, 0] == pytest.approx(totals @ totals * 150 / 149, rel=1e-8)


def test_a_pseudo_likelihood_allows_for_it_and_the_hessian_does_not(generated):
    expected = np.linalg.norm(influence(generated, np.ones(1500)))
    robust = sj.fit(Scaled(), generated, sj.NPL(), cov_type="robust")
    assert robust.std_errors["theta"] == pytest.approx(expected, rel=0.05)
    plain = sj.fit(Scaled(), generated, sj.MLE())
    known = 1 / np.linalg.norm(generated["x"]) / generated["z"].mean()
    assert plain.std_errors["theta"] == pytest.approx(known) and known < expected / 2


def bus_logliks(theta, chances):
    """The log-probability of each decision in each state."""
    moves = np.zeros((STATES, STATES))
    for step, chance in enumerate(chances):
        moves[np.arange(STATES), np.minimum(np.arange(STATES) + step, STATES - 1)] += chance
    value = np.zeros(STATES)
    for _ in range(150):
        later = DISCOUNT * moves @ value
        keep = later - 0.001 * theta[1] * np.arange(STATES)
        choices = np.column_stack([keep, np.full(STATES, later[0] - theta[0])])
        value = logsumexp(choices, axis=1)
    return choices - value[:, None]


def test_the_bus_matches_a_stacked_sandwich():
    model = sj.models.BusEngine(STATES, DISCOUNT)
    data = sj.simulate(model, {"RC": 4.0, "theta11": 150.0}, n=1500, seed=1)
    result = sj.fit(model, data, sj.MLE(), cov_type="robust")
    state, decision, step = (
        data[name].to_numpy(int) for name in ("state", "decision", "increment")
    )
    theta, chances = result.params.to_numpy(), np.bincount(step) / len(step)

    def scores(point):
        moves = np.diag(1e-4 * theta)
        up, down = ([bus_logliks(point[:2] + s * h, point[2:]) for h in moves] for s in (1, -1))
        return ((np.array(up) - down)[:, state, decision] / (2e-4 * theta[:, None])).T

    # The chances are scaled to sum to one, so that each can be moved alone.
    def total(point):
        return scores(np.r_[point[:2], point[2:] / point[2:].sum()]).sum(axis=0)

    point = np.r_[theta, chances]
    slopes = (
        approx_fprime(point, total, 1e-3 * point) + approx_fprime(point, total, -1e-3 * point)
    ) / 2
    first_step = (np.eye(len(chances))[step] - chances) / len(step)
    bread = np.linalg.inv(slopes[:, :2])
    whole, own = (scores(point) + first_step @ slopes[:, 2:].T) @ bread.T, scores(point) @ bread.T
    np.testing.assert_allclose(result.cov, whole.T @ whole, rtol=2e-4)
    assert not np.allclose(result.cov, own.T @ own, rtol=2e-3)
