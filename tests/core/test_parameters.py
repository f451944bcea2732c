import json

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import seesjax as sj
from seesjax.model.parameters import Theta, scalars, spread

P = sj.Parameter


class Line(sj.SeparableModel):
    x: sj.Formula
    parameters = (P("beta", elements="x"),)
    covariates, outcomes = ("x",), ("y",)

    def psi(self, p, theta, row):
        return row["x"] @ theta["beta"]

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 2

    def draw_outcomes(self, key, p, theta, data):
        return {"y": p}


def table(n=60):
    rng = np.random.default_rng(0)
    region = rng.choice(["east", "north", "west"], n)
    return pd.DataFrame({"pop": rng.normal(size=n), "region": region, "y": rng.normal(size=n)})


def having(*given):
    class Model(Line):
        parameters = given

    return Model(sj.Formula("pop"))


def test_a_model_with_a_formula_equals_least_squares():
    data = table().assign(pop=lambda f: f["pop"].mask(f.index == 3))
    result = sj.fit(Line(sj.Formula("region + pop")), data, sj.MLE(), missing="drop")
    expected = smf.ols("y ~ region + pop", data).fit().params.add_prefix("beta:")
    pd.testing.assert_series_equal(result.params, expected, check_names=False)


def test_a_bound_model_keeps_what_it_learned():
    bound, _ = sj.prepare(Line(sj.Formula("center(pop) + region")), table())
    one = table().head(1)
    again, arrays = sj.prepare(bound, one)
    assert again == bound
    assert arrays["x"][0, 1] == pytest.approx(one["pop"][0] - table()["pop"].mean())


def test_vectors_split_into_named_scalars():
    model = having(P("a", elements=2), P("b", [1, 2], lower=0), P("", elements=["u"]), P("c"))
    assert model.names == ("a:0", "a:1", "b:0", "b:1", "u", "c")
    assert scalars(model)[3] == P("b:1", 2, lower=0)
    theta = Theta(jnp.arange(6.0), model.names)
    assert theta["b"].tolist() == [2, 3] and theta["b:1"] == 3 and theta["c"].shape == ()
    assert theta["c", "u"].tolist() == [5, 4]


def test_a_vector_may_be_given_whole():
    names = ("a:0", "a:1", "c")
    assert spread({"a:1": 7, "a": 3}, names, "start") == {"a:0": 3, "a:1": 7}
    assert spread({"a": np.array([1, 2]), "c": 0}, names, "start") == {"a:0": 1, "a:1": 2, "c": 0}
    with pytest.raises(ValueError, match="one number or 2"):
        spread({"a": [1, 2, 3]}, names, "start")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 2], "elements": 3}, "3 elements"),
        ({"start": [[1, 2]]}, "flat list"),
        ({"lower": [0, 2], "upper": 1}, "'a:1' has lower bound 2"),
        ({"elements": "z"}, "holds an sj.Formula"),
        ({"elements": 1.5}, "not a length"),
    ],
)
def test_a_malformed_vector_is_refused(options, message):
    with pytest.raises(sj.ModelError, match=message):
        scalars(having(P("a", **options)))


def test_a_formula_that_is_not_a_field_is_refused():
    class Forgetful(Line):
        z = sj.Formula("pop")
        covariates = ("z",)

    with pytest.raises(sj.ModelError, match=r"z: sj\.Formula"):
        sj.prepare(Forgetful(sj.Formula("")), table())


def test_a_studys_sample_is_fitted_with_the_studys_transforms():
    model, truth = Line(sj.Formula("scale(pop)")), {"beta": [1.0, 2.0]}
    study = sj.monte_carlo(
        model, truth, n=20, estimators=sj.MLE(), replications=1, covariates=table()
    )
    sample = study.sample(0)
    result = sj.fit(model, sample.copy(), sj.MLE())
    np.testing.assert_allclose(result.params, study.estimates["estimate"])
    np.testing.assert_allclose(result.params, [1, 2])
    # Once edited, it is a data set like any other.
    _, arrays = sj.prepare(model, sample.assign(pop=sample["pop"] + 5))
    assert arrays["x"][:, 1].mean() == pytest.approx(0, abs=1e-12)
    assert json.dumps(sample.attrs)


def test_a_bind_of_your_own_is_not_run_again():
    class Centred(Line):
        centre: float = 0.0

        def bind(self, frame):
            mean = np.asarray(frame.numeric("pop").mean())
            return eqx.tree_at(lambda model: model.centre, super().bind(frame), mean)

        def psi(self, p, theta, row):
            return (row["x"] - self.centre) @ theta["beta"]

    model, largest = Centred(sj.Formula("0 + pop")), table().nlargest(3, "pop")
    bound, _ = sj.prepare(model, table())
    drawn = sj.simulate(bound, {"beta": 1}, 5, covariates=largest)
    np.testing.assert_allclose(drawn["y"], drawn["pop"] - table()["pop"].mean())
    assert sj.prepare(bound, largest)[0] is bound
    assert sj.prepare(model, largest)[0].centre == pytest.approx(largest["pop"].mean())
