"""A model that has no covariates, and predicts an array."""

import jax
import jax.numpy as jnp
import numpy as np

import seesjax as sj


class Means(sj.FiniteModel):
    parameters, covariates, outcomes = (sj.Parameter("a"),), (), ("y",)

    def guess(self, theta):
        return jnp.zeros(2)

    def psi(self, p, theta):
        return (p + theta["a"] * jnp.array([1.0, 3.0])) / 2

    def loglik(self, p, theta, row):
        return -((row["y"] - p[0]) ** 2) / 2

    def draw_outcomes(self, key, p, theta, data):
        return {"y": p[0] + jax.random.normal(key, data["row"].shape)}

    def predict(self, p, theta, row):
        return {"mean": p, "total": p.sum()}


def test_it_is_simulated_and_each_element_is_predicted():
    data = sj.simulate(Means(), {"a": 2.0}, 100)
    average = sj.fit(Means(), data, sj.MLE()).predict().average
    assert len(data) == 100 and list(average.index) == ["mean[0]", "mean[1]", "total"]
    np.testing.assert_allclose(average.iloc[:, :2], np.outer([1, 3, 4], [data.y.mean(), 0.1]))
