import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import seesjax as sj
from seesjax.core.options import Options
from seesjax.montecarlo import runner
from seesjax.montecarlo.designs import build_designs
from seesjax.montecarlo.footprint import Footprint
from seesjax.montecarlo.plan import Plan
from seesjax.montecarlo.replication import Hardware, run_batches
from seesjax.montecarlo.sampling import Population
from tests.montecarlo.markets import ROWS, TRUTH, Ring, Spillover, assert_same_estimates, run_study

GPU = Hardware(mesh=None, memory=16 * 2**30, max_width=64)
SPLINE = sj.sieves.BSpline(12)
ESTIMATORS = {
    "nested": sj.SEES(sieve=SPLINE),
    "joint": sj.SEES("joint", SPLINE),
    "alternating": sj.SEES("alternating", SPLINE),
    "MLE": sj.MLE(),
    "AMLE": sj.AMLE(SPLINE),
    "MPEC": sj.MPEC(),
    "NPL": sj.NPL(),
    "TwoStep": sj.TwoStep(),
}


def run_script(code, *arguments, **variables):
    """A hang can only be stopped from outside the process."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | variables
    command = [sys.executable, "-c", code, *arguments]
    subprocess.run(command, env=environment, check=True, timeout=400)


def lowered_for(platform, model, estimator, params=TRUTH):
    """The text of the program that a study would run on a device of that kind."""
    designs = build_designs(model, params, ROWS)
    plan = Plan(Population(model), designs, {"only": estimator}, Options.build(model), seed=0)
    (experiment,) = plan.experiments()
    study = jax.jit(lambda span: run_batches(experiment, span, GPU).arrays)
    return jax.export.export(study, platforms=[platform])(np.array([0, 100])).mlir_module()


def external_calls(program):
    return set(re.findall(r"custom_call @(\w+)", program))


def test_two_devices_agree_with_one(tmp_path):
    code = """
import sys, jax
from tests.montecarlo.markets import run_study
from seesjax.montecarlo import runner

call, devices = runner.Runner._call, set()
def watched(self, numbers):
    batches = call(self, numbers)
    devices.update(batches.arrays["theta"].devices())
    return batches
runner.Runner._call = watched
for size in (1, 7, 1000):
    run_study(replications=1000, chunk_size=size).save(f"{sys.argv[1]}/{size}.sees")
assert len(devices) == 2, devices
"""
    run_script(code, tmp_path, JAX_NUM_CPU_DEVICES="2")
    for size in (1, 7, 1000):
        assert_same_estimates(sj.load(tmp_path / f"{size}.sees"), run_study(replications=1000))


def test_a_single_lane_agrees_with_a_wide_batch(unbroken, monkeypatch):
    monkeypatch.setattr(runner, "local_hardware", lambda _: Hardware(None, None, max_width=1))
    assert_same_estimates(run_study(), unbroken)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_study_lowers_for_cuda_with_nothing_left_on_the_host(name):
    calls = external_calls(lowered_for("cuda", Ring(), ESTIMATORS[name]))
    # The model is large enough to need factorisations, and they must be CUDA's own.
    assert calls
    assert all(call.startswith("cu") for call in calls), calls


def test_a_separable_study_lowers_for_cuda():
    program = lowered_for("cuda", sj.models.Monopoly(), sj.SEES(), {"theta": 1.0})
    assert all(call.startswith("cu") for call in external_calls(program))


def test_lowering_would_show_a_host_callback():
    class Chatty(Spillover):
        def draw_covariates(self, key, n):
            jax.debug.callback(print, n)
            return super().draw_covariates(key, n)

    with pytest.raises(NotImplementedError, match="host_callbacks"):
        lowered_for("cuda", Chatty(), sj.MLE())


def test_estimators_together_do_not_hang_in_wide_batches(tmp_path):
    """Four batched factorisations of 4 × (109 × 109), or of 2,000 × (7 × 7), can hang XLA."""
    code = """
import sys
import seesjax as sj
from seesjax.montecarlo.footprint import Footprint
from tests.montecarlo.markets import Ring, run_study

estimators = {"A": sj.MLE(), "B": sj.MPEC(), "C": sj.SEES("joint"), "D": sj.AMLE()}
for states, n, width in ((109, 3000, 4), (7, 300, 2000)):
    Footprint.width = lambda self, memory: width
    study = run_study(Ring(states), n=n, estimators=estimators, replications=4 * width)
    study.save(f"{sys.argv[1]}/{states}.sees")
"""
    run_script(code, tmp_path)
    for states in (109, 7):
        rows = sj.load(tmp_path / f"{states}.sees").estimates
        assert rows.converged.all()
        table = rows.pivot(
            index=["replication", "parameter"], columns="estimator", values="estimate"
        )
        assert (table.max(axis=1) - table.min(axis=1)).max() < 0.1 * rows.std_error.min()


def test_a_models_own_batched_factorisations_do_not_hang(tmp_path):
    code = """
import sys, jax, jax.numpy as jnp
from tests.montecarlo.markets import Spillover, run_study

class Factorising(Spillover):
    def draw_outcomes(self, key, p, theta, data):
        matrices = jnp.eye(109) + 1e-20 * data["x"][:4, None, None]
        one = jnp.linalg.cholesky(matrices)[:, -1, -1].prod()
        return super().draw_outcomes(key, one * p, theta, data)

run_study(Factorising(), replications=1000).save(sys.argv[1])
"""
    run_script(code, tmp_path / "study.sees")
    assert_same_estimates(sj.load(tmp_path / "study.sees"), run_study(replications=1000))


def test_the_footprint_is_near_what_xla_allocates():
    def chain(x):
        for _ in range(10):
            x = x @ x.T
        return x.sum()

    traced = jax.jit(chain).trace(np.ones((300, 300)))
    footprint = Footprint.of(traced.jaxpr.jaxpr)
    allocated = traced.lower().compile().memory_analysis().temp_size_in_bytes
    assert allocated <= footprint.peak_bytes <= 2 * allocated
    assert footprint.width(memory=None) == 1
    assert 2**27 < footprint.width(memory=2**30) * footprint.peak_bytes <= 2**28
    assert footprint.width(memory=2**10) == 1
