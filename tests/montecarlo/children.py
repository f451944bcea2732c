"""What the tests run in other processes. Each begins before JAX has chosen its devices."""

import asyncio
import gc
import os

import distributed
import jax
import jax.numpy as jnp

import seesjax as sj
from seesjax._jax.footprint import Footprint
from seesjax.studies import replication, runner
from tests.montecarlo.markets import Ring, Spillover, run_study

CHUNK_SIZES = (1, 7, 1000)


def cached_study(cache, **changes):
    sj.enable_cache(cache)
    # Collecting garbage would copy most of the forked memory, in each of twenty processes.
    gc.freeze()
    run_study(**changes)


def on_two_devices(folder):
    jax.config.update("jax_num_cpu_devices", 2)
    call, devices = runner._run_batches, set()

    def watched(*arguments):
        batches = call(*arguments)
        devices.update(batches.verdicts.theta.devices())
        return batches

    runner._run_batches = watched
    for size in CHUNK_SIZES:
        run_study(chunk_size=size).save(folder / f"{size}.sees")
    assert len(devices) == 2, devices


def invite_the_hang():
    """The hang was seen with a pool of two threads. Unoptimised code compiles sooner."""
    os.environ["PJRT_NPROC"] = "2"
    jax.config.update("jax_disable_most_optimizations", True)


def in_wide_batches(path, states, n, width):
    invite_the_hang()
    Footprint.width = lambda self, memory: width
    estimators = [sj.MLE(), sj.MPEC(), sj.NPL()]
    run_study(Ring(states), n=n, estimators=estimators, replications=2 * width).save(path)


class Factorising(Spillover):
    def draw_outcomes(self, key, p, theta, data):
        matrices = jnp.eye(109) + 1e-20 * data["x"][:4, None, None]
        one = jnp.linalg.cholesky(matrices)[:, -1, -1].prod()
        return super().draw_outcomes(key, one * p, theta, data)


def with_own_factorisations(path):
    invite_the_hang()
    os.sched_getaffinity = lambda _: range(4)
    run_study(Factorising(), chunk_size=5).save(path)


def dask_worker(cache, scheduler, folder):
    sj.enable_cache(cache)
    replication.traces, traced = [], replication.replicate
    replication.replicate = lambda *args: replication.traces.append(1) or traced(*args)

    async def serve():
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with distributed.Worker(scheduler, nthreads=2, local_directory=folder, **local) as w:
            await w.finished()

    asyncio.run(serve())


def count_traces():
    return len(replication.traces)
