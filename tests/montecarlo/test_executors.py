import concurrent.futures
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pytest

import seesjax as sj
from seesjax.montecarlo import replication
from tests.montecarlo.markets import (
    TRUTH,
    Spillover,
    assert_same_estimates,
    chunk_files,
    run_study,
    stored_replications,
    use_cache,
)


@pytest.fixture(scope="module")
def client(compilation_cache, tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(use_cache, compilation_cache)
        yield client


def count_traces():
    """On a worker: start counting, or report the count."""
    if not hasattr(replication, "traces"):
        replication.traces, traced = [], replication.replicate
        replication.replicate = lambda *args: replication.traces.append(1) or traced(*args)
    return len(replication.traces)


def test_two_dask_workers_agree_and_each_compiles_once(client, unbroken):
    class Local(Spillover):
        link: object = None

        def psi(self, p, theta, row):
            return self.link(super().psi(p, theta, row))

    model = Local(link=lambda p: p)
    client.run(count_traces)
    assert_same_estimates(run_study(model, executor=client.get_executor(), chunk_size=7), unbroken)
    again = run_study(model, executor=client.get_executor(), seed=1, replications=500)
    assert_same_estimates(again, run_study(seed=1, replications=500))
    assert list(client.run(count_traces).values()) == [1, 1]


def test_killing_a_dask_worker_loses_nothing(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))
    finished_at_the_kill = []

    def kill_midway():
        deadline = time.monotonic() + 120
        while not chunk_files(tmp_path) and time.monotonic() < deadline:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        finished_at_the_kill.append(len(chunk_files(tmp_path)))

    killer = threading.Thread(target=kill_midway)
    killer.start()
    study = run_study(
        executor=client.get_executor(), replications=600, chunk_size=3, store=tmp_path
    )
    killer.join()
    assert 0 < finished_at_the_kill[0] < 200
    assert_same_estimates(study, run_study(replications=600))
    assert stored_replications(tmp_path) == list(range(600))


class Forgetful(concurrent.futures.ThreadPoolExecutor):
    """Loses its first tasks, by turns with an error and by cancelling."""

    def __init__(self, losses):
        super().__init__(1)
        self.losses = losses

    def submit(self, *task):
        if not self.losses:
            return super().submit(*task)
        self.losses -= 1
        future = concurrent.futures.Future()
        future.cancel() if self.losses % 2 else future.set_exception(ConnectionError("lost"))
        return future


def test_lost_chunks_are_submitted_again_but_not_for_ever(unbroken):
    with Forgetful(losses=6) as executor:
        assert_same_estimates(run_study(executor=executor, chunk_size=20), unbroken)
    with Forgetful(losses=3) as executor, pytest.raises(ConnectionError):
        run_study(executor=executor, chunk_size=100)


def test_a_model_that_cannot_travel_is_named():
    lock = threading.Lock()

    class Locked(Spillover):
        def loglik(self, p, theta, row):
            with lock:
                return super().loglik(p, theta, row)

    with Forgetful(0) as executor, pytest.raises(TypeError, match="cannot be sent"):
        run_study(Locked(), TRUTH, executor=executor)


SCRIPT = """
import concurrent.futures, multiprocessing, sys
import equinox as eqx
import jax.numpy as jnp
import seesjax as sj
from tests.montecarlo.markets import Spillover, run_study

if __name__ == "__main__":
    # As in a notebook, the workers cannot import this class.
    class Notebook(Spillover):
        weight: object
        name: str = eqx.field(static=True)

        def __init__(self, weight):
            self.weight, self.name, self.poison = weight, "notebook", -1.0

        def psi(self, p, theta, row):
            return self.weight * super().psi(p, theta, row)

    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn) as executor:
        model = Notebook(jnp.ones(()))
        run_study(model, executor=executor).save(sys.argv[1])
"""


def test_a_scripts_own_model_runs_in_a_process_pool(unbroken, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, script, tmp_path / "study.sees"]
    subprocess.run(command, env=environment, check=True, timeout=240)
    assert_same_estimates(sj.load(tmp_path / "study.sees"), unbroken)
