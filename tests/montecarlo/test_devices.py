import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax._jax.footprint import Footprint
from seesjax.estimators.refined import suited
from seesjax.model.options import Options
from seesjax.numerics import linalg
from seesjax.studies import runner
from seesjax.studies.designs import build_designs
from seesjax.studies.plan import Plan
from seesjax.studies.population import Population
from seesjax.studies.replication import Hardware, Job, run_batches
from tests import families
from tests.montecarlo import children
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


def finish(process):
    """A hang can only be stopped from outside the process."""
    process.join(timeout=300)
    assert process.exitcode == 0


def study_program(model, estimator, params=TRUTH, n=ROWS, hardware=GPU, remedies=False, **sampling):
    """What a study would run on a GPU, 64 replications at a time."""
    population = Population.build(model, sampling.get("covariates"), sampling.get("periods"))
    designs, options = build_designs(population.model, params, n), Options.build(population.model)
    (experiment,) = Plan(population, designs, {"only": estimator}, options, seed=0).experiments()
    # Remedies that differ only in their arrays are one program.
    programs = {jax.tree.structure(x.attempt): x.attempt for x in experiment.remedies()[0]}
    attempts = tuple(programs.values())[: None if remedies else 1]
    job = Job(experiment.model, attempts, experiment.options, experiment.samples)
    rows = jnp.arange(128, dtype=np.uint32)
    return jax.jit(lambda count: run_batches(job, rows, None, count, hardware).verdicts)


@functools.cache
def ring_program(name):
    return study_program(Ring(), ESTIMATORS[name])


@functools.cache
def external_calls(program, platform):
    """The name of each routine that the lowered program calls, and the rank of its first input."""
    text = jax.export.export(program, platforms=[platform])(np.array(100)).mlir_module()
    calls = re.findall(r"custom_call @([^(]+).* : \((?:tensor<((?:\d+x)*))?", text)
    assert len(calls) == text.count("custom_call @")
    return {(name, shape.count("x")) for name, shape in calls}


def test_two_devices_agree_with_one(unbroken, spawn, tmp_path):
    finish(spawn(children.on_two_devices, tmp_path))
    for size in children.CHUNK_SIZES:
        assert_same_estimates(sj.load(tmp_path / f"{size}.sees"), unbroken)


def test_a_single_lane_agrees_with_a_wide_batch(unbroken, monkeypatch):
    monkeypatch.setattr(runner, "local_hardware", lambda _: Hardware(None, None, max_width=1))
    assert_same_estimates(run_study(), unbroken)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_study_lowers_for_cuda_with_nothing_left_on_the_host(name):
    calls = external_calls(ring_program(name), "cuda")
    # The model is large enough to need factorisations, and they must be CUDA's own.
    assert calls
    assert all(call.startswith("cu") for call, _ in calls), calls


@pytest.mark.parametrize("name", families.names("auction", "hidden_types"))
def test_each_family_lowers_for_two_gpus_with_its_remedies(name, monkeypatch):
    monkeypatch.setenv("SEESJAX_WIDE", "1")
    pair = dataclasses.replace(GPU, mesh=jax.sharding.AbstractMesh((2,), ("replications",)))
    design = families.SMALL[name]()
    estimator = suited(sj.SEES(), design["model"])
    program = study_program(estimator=estimator, hardware=pair, remedies=True, **design)
    assert all(call.startswith("cu") for call, _ in external_calls(program, "cuda"))


def test_lowering_would_show_a_host_callback():
    class Chatty(Spillover):
        def draw_covariates(self, key, n):
            jax.debug.callback(print, n)
            return super().draw_covariates(key, n)

    # The first is JAX's refusal on a machine with a GPU, and the second on one without.
    with pytest.raises((NotImplementedError, ValueError), match=r"host_callbacks|backend cpu"):
        external_calls(study_program(Chatty(), sj.MLE()), "cuda")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_factorisations_are_batched_for_cuda_and_never_for_lapack(name):
    """Batched LAPACK calls hang only now and then, so a run that finishes proves too little."""
    assert max(rank for _, rank in external_calls(ring_program(name), "cpu")) == 2
    assert max(rank for _, rank in external_calls(ring_program(name), "cuda")) > 2


@pytest.mark.parametrize(
    ("states", "n", "width"),
    [(109, 1000, 4), pytest.param(7, 100, 2000, marks=pytest.mark.exhaustive)],
)
def test_estimators_together_do_not_hang_in_wide_batches(states, n, width, spawn, tmp_path):
    """Batched factorisations of 4 × (109 × 109), or of 2,000 × (7 × 7), can hang XLA."""
    finish(spawn(children.in_wide_batches, tmp_path / "study.sees", states, n, width))
    rows = sj.load(tmp_path / "study.sees").estimates
    assert rows.converged.all()
    table = rows.pivot(index=["replication", "parameter"], columns="estimator", values="estimate")
    assert len(table) == 2 * width * len(TRUTH)
    np.testing.assert_allclose(table["MPEC"], table["MLE"], rtol=0, atol=1e-5)


def test_a_models_own_batched_factorisations_do_not_hang(unbroken, spawn, tmp_path):
    finish(spawn(children.with_own_factorisations, tmp_path / "study.sees"))
    assert_same_estimates(sj.load(tmp_path / "study.sees"), unbroken)


def test_the_footprint_is_near_what_xla_allocates():
    def chain(x):
        # In a loop, since XLA may hand straight matrix code to a library with its own memory.
        return jax.lax.fori_loop(0, 10, lambda _, x: x @ x.T, 2 * x).sum()

    traced = jax.jit(chain).trace(np.ones((300, 300)))
    footprint = Footprint.of(traced.jaxpr.jaxpr)
    allocated = traced.lower().compile().memory_analysis().temp_size_in_bytes
    assert allocated <= footprint.peak_bytes <= 2 * allocated
    assert footprint.width(memory=None) == 1
    assert 2**27 < footprint.width(memory=2**30) * footprint.peak_bytes <= 2**28
    assert footprint.width(memory=2**10) == 1


def test_a_models_own_factorisations_are_kept_out_of_cpu_batches():
    def footprint(factorise, *shape):
        return Footprint.of(jax.make_jaxpr(factorise)(np.ones(shape)).jaxpr)

    assert footprint(jnp.linalg.cholesky, 12, 12).width(memory=None) == 1
    assert footprint(linalg.cholesky, 4, 12, 12).width(memory=None) > 1
