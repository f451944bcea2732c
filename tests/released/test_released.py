"""Programs and files of earlier releases keep working. The files here are never regenerated."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests.montecarlo.markets import Spillover, run_study
from tests.released import surface

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
STORES = sorted(HERE.parent.glob("montecarlo/format*/own-model"))
RARER = [pytest.param(name, marks=pytest.mark.exhaustive) for name in surface.FAMILIES]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_takes_the_arguments_that_it_did(release):
    today, broken = surface.names(), {}
    for name, arguments in RELEASES[release]["names"].items():
        then, now = arguments.split(), today.get(name, "gone").split()
        ordered = [each.rstrip("=") for each in then if each[0] != "*"]
        required = [{x.lstrip("*") for x in each if x[-1] != "="} for each in (then, now)]
        keeps_order = [each.rstrip("=") for each in now[: len(ordered)]] == ordered
        keeps_names = {x.strip("*=") for x in then} <= {x.strip("*=") for x in now}
        if not (keeps_order and keeps_names and required[1] <= required[0]):
            broken[name] = then, now
    assert not broken


@pytest.mark.parametrize("name", [*surface.SAMPLES, *RARER])
def test_a_seed_draws_the_sample_that_it_did(name):
    recorded = [each["draws"][name] for each in RELEASES.values() if name in each["draws"]]
    assert recorded and recorded == [pytest.approx(surface.draws(name), rel=1e-6)] * len(recorded)


@pytest.mark.parametrize("folder", STORES, ids=lambda path: path.parent.name)
def test_a_store_of_a_users_model_resumes_unless_the_model_changed(folder, tmp_path):
    store = shutil.copytree(folder, tmp_path / "store")
    settings = {"estimators": {"SEES": sj.SEES(), "MLE": sj.MLE()}, "store": store}

    def psi(self, p, theta, row):
        return theta["level"] + theta["slope"] * row["x"] + p / 2.1

    with pytest.raises(ValueError, match="computes something else"):
        run_study(type("Spillover", (Spillover,), {"psi": psi})(), replications=10, **settings)
    saved, resumed = sj.load(store).estimates, run_study(replications=10, **settings).estimates
    assert len(saved) == 32 and len(resumed) == 40
    pd.testing.assert_frame_equal(resumed[:32], saved, check_exact=True)


def later_names():
    known = RELEASES["second"]["names"]
    names = (name for name in dir(sj.FiniteModel) if not name.startswith("_"))
    return [name for name in names if f"seesjax.FiniteModel.{name}" not in known]


@pytest.mark.parametrize("name", ["statistics", "barrier", "reach"])
def test_a_model_may_keep_a_field_whose_name_a_later_release_took(name):
    class Mean(sj.FiniteModel):
        __annotations__ = {name: float, "scale": float}
        parameters, covariates, outcomes = (sj.Parameter("a"),), (), ("y",)

        def guess(self, theta):
            return jnp.zeros(1)

        def psi(self, p, theta):
            return getattr(self, name) + self.scale * theta["a"] + p / 2

        def moments(self, p, theta, row):
            return row["y"] - p

    assert name in later_names()
    assert sj.fit(Mean(1.0, 2.0), {"y": np.arange(21.0)}).params["a"] == pytest.approx(2)
