"""Mistakes in a model, or in pairing it with an estimator, are named before anything compiles."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax.kinds import memory
from seesjax.results import fit as fitting
from tests.cases import Regression, regression_data, sample


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(fitting, "settle", lambda *_: pytest.fail("It began to compile."))


def variant(**changes):
    names = "parameters", "covariates", "outcomes", "psi", "loglik"
    members = {name: vars(Regression)[name] for name in names} | changes
    kept = {name: member for name, member in members.items() if member is not None}
    return type(Regression)("Mine", (sj.SeparableModel,), kept | {"__module__": __name__})()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psi": lambda self, p, theta, row: jnp.stack([p, p])}, r"Mine.psi must return.*\(2,\)"),
        ({"loglik": lambda self, p, theta, row: p[None]}, "Mine.loglik must return a scalar"),
        ({"loglik": lambda self, p, theta, row: None}, "Mine.loglik.*NoneType"),
        ({"psi": lambda self, p, theta, row: np.exp(p)}, "Mine.psi cannot be traced"),
        ({"psi": lambda self, p, theta, row: math.exp(p)}, "Mine.psi cannot be traced"),
        ({"psi": lambda self, p, theta, row: p if p > 0 else -p}, "Mine.psi cannot be traced"),
        ({"psi": lambda self, p, theta, row: row["w"]}, "Mine.psi reads 'w'"),
        ({"psi": lambda self, p, theta, row: theta["d"]}, "unknown parameter 'd'"),
        ({"start": lambda self, data, weights: jnp.zeros(2)}, r"Mine.start must return shape \(3,"),
        ({"offset": lambda self, theta, row: jnp.zeros(2)}, "Mine.offset must return"),
        ({"sieve_inputs": lambda self, theta, row: row["x"]}, "Mine.sieve_inputs must return"),
        ({"psi": None}, "by `psi` or by `residual`"),
        ({"parameters": ("a", "b")}, "sj.Parameter"),
        ({"parameters": (sj.Parameter("a"),) * 2}, "several parameters named a"),
        ({"covariates": "x"}, "tuple of column names"),
    ],
)
def test_a_faulty_model_is_named(changes, message):
    with pytest.raises(sj.ModelError, match=message):
        sj.fit(variant(**changes), regression_data())


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (sj.NPL(), "`psi`, which NPL needs"),
        (sj.SEES("alternating"), "`psi`"),
        (sj.TwoStep(second_stage="median"), "`invert`"),
        (sj.SEES(sieve=sj.sieves.BSpline(3000)), r"9,000,000 coefficients.*limit here.*Table\(\)"),
        (sj.SEES(sieve=sj.sieves.Table(), points=sj.sieves.Grid(9)), "Observed"),
    ],
)
def test_an_estimator_that_does_not_suit_says_what_is_missing(estimator, message):
    model = variant(psi=None, residual=lambda self, p, theta, row: p - theta["a"])
    with pytest.raises(sj.ModelError, match=message):
        sj.fit(model, regression_data(), estimator)


@pytest.mark.parametrize(("name", "needs"), [("kernel", "measurement"), ("frequencies",) * 2])
def test_a_first_stage_that_the_model_lacks(name, needs):
    with pytest.raises(sj.ModelError, match=needs):
        sj.fit(Regression(), regression_data(), sj.TwoStep(name))


def test_an_exact_solve_too_large_for_memory(monkeypatch):
    monkeypatch.setattr(memory, "device_bytes", lambda: 2**30)
    buses = {"state": [0, 1, 2], "decision": [0, 1, 0], "increment": [0, 1, 1]}
    with pytest.raises(sj.ModelError, match=r"1,000,000 unknowns.*limit here.*BSpline"):
        sj.fit(sj.models.BusEngine(10**6), buses, sj.MLE())


def test_a_class_in_place_of_an_object():
    game, counties, _ = sample("entry")
    with pytest.raises(TypeError, match=r"write MLE\(\)"):
        sj.fit(game, counties, sj.MLE)
    with pytest.raises(TypeError, match=r"write Monopoly\("):
        sj.fit(sj.models.Monopoly, counties)
