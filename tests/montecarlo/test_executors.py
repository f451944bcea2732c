import concurrent.futures
import importlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import pytest
import threadpoolctl

import seesjax as sj
from seesjax.studies.dispatch import _one_blas_thread
from seesjax.studies.runner import Runner
from tests.montecarlo import children
from tests.montecarlo.markets import (
    TRUTH,
    Spillover,
    assert_same_estimates,
    chunk_files,
    run_study,
    stored_replications,
    wait_until,
)


@pytest.fixture
def client(unbroken, compilation_cache, spawn, tmp_path_factory):
    """A scheduler on loopback, with two workers in processes of their own."""
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for _ in range(2):
            spawn(children.dask_worker, compilation_cache, cluster.scheduler_address, folder)
        client.wait_for_workers(2, timeout=120)
        yield client


def test_two_dask_workers_agree_and_each_compiles_once(client, unbroken):
    class Local(Spillover):
        link: object = None

        def psi(self, p, theta, row):
            return self.link(super().psi(p, theta, row))

    model = Local(link=lambda p: p)
    assert_same_estimates(run_study(model, executor=client.get_executor(), chunk_size=7), unbroken)
    again = run_study(model, executor=client.get_executor(), seed=1, replications=500)
    assert_same_estimates(again, run_study(seed=1, replications=500))
    assert list(client.run(children.count_traces).values()) == [1, 1]


def test_a_dask_worker_with_an_old_module_is_refused(client, tmp_path, monkeypatch):
    source = (
        "from tests.montecarlo.markets import Spillover\n"
        "class Edited(Spillover):\n"
        "    def psi(self, p, theta, row):\n"
        "        return {} * super().psi(p, theta, row)\n"
    )
    for folder, factor in {"old": 1.0, "new": 0.5}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "edited_market.py").write_text(source.format(factor))
    client.run(lambda folder: sys.path.insert(0, folder), str(tmp_path / "old"))
    monkeypatch.syspath_prepend(tmp_path / "new")
    model, store = importlib.import_module("edited_market").Edited(), tmp_path / "store"
    with pytest.raises(sj.ModelError, match="holds another version of Edited"):
        run_study(model, executor=client.get_executor(), store=store)
    assert not chunk_files(store)


@pytest.mark.exhaustive
def test_killing_a_dask_worker_loses_nothing(client, tmp_path):
    address, victim = next(iter(client.run(os.getpid).items()))

    def kill_midway():
        wait_until(lambda: chunk_files(tmp_path) and client.processing()[address])
        os.kill(victim, signal.SIGKILL)
        return len(chunk_files(tmp_path))

    with concurrent.futures.ThreadPoolExecutor(1) as killer:
        finished_at_the_kill = killer.submit(kill_midway)
        study = run_study(
            executor=client.get_executor(), replications=600, chunk_size=3, store=tmp_path
        )
    assert 0 < finished_at_the_kill.result() < 200
    assert len(client.run(os.getpid)) == 1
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
        poison: object
        name: str = eqx.field(static=True)

        def __init__(self, poison):
            self.poison, self.name = poison, "notebook"

        def psi(self, p, theta, row):
            assert self.name == "notebook"
            return super().psi(p, theta, row)

    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn) as executor:
        model = Notebook(-jnp.ones(()))
        run_study(model, executor=executor).save(sys.argv[1])
"""


@pytest.mark.exhaustive
def test_a_scripts_own_model_runs_in_a_process_pool(unbroken, compilation_cache, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(compilation_cache)
    command = [sys.executable, script, tmp_path / "study.sees"]
    subprocess.run(command, env=environment, check=True, timeout=240)
    assert_same_estimates(sj.load(tmp_path / "study.sees"), unbroken)


def test_overlapping_studies_leave_lapack_as_they_found_it():
    before = threadpoolctl.threadpool_info()
    first, second = _one_blas_thread(), _one_blas_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        during = {x["num_threads"] for x in threadpoolctl.threadpool_info()}
        second.__exit__(None, None, None)
        assert during == {1} and {x["num_threads"] for x in threadpoolctl.threadpool_info()} == {2}
    assert threadpoolctl.threadpool_info() == before


def test_a_local_study_holds_lapack_to_one_thread_and_then_lets_go(unbroken, monkeypatch):
    def threads():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    run, during = Runner.run, set()
    monkeypatch.setattr(Runner, "run", lambda *args: during.update(threads()) or run(*args))
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        run_study()
        assert during <= {1} and threads() == before
