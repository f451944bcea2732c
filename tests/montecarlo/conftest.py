import multiprocessing

import jax
import pandas as pd
import pytest

import seesjax as sj
from tests.montecarlo.markets import run_study


@pytest.fixture(scope="session")
def compilation_cache(shared_compilations):
    """Spares each new process the compiling."""
    return jax.config.jax_compilation_cache_dir


@pytest.fixture(scope="session")
def unbroken():
    """The study that every other way of running must reproduce. It also fills the cache."""
    return run_study()


@pytest.fixture(scope="session")
def pricing():
    """The settings of a study of a built-in model. The files of each format were made with them."""
    x = [k / 32 for k in range(3, 33)]
    return {
        "model": sj.models.Monopoly(),
        "params": {"theta": 1.0},
        "n": 300,
        "estimators": {"SEES": sj.SEES(), "MLE": sj.MLE()},
        "seed": 1,
        "covariates": pd.DataFrame({"x": x, "town": [f"town {i}" for i in range(len(x))]}),
    }


@pytest.fixture
def spawn():
    """Calls a function in a real process, which does not outlive the test.

    It is forked from one that has imported seesjax but has not yet used JAX.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["seesjax", "distributed", "pytest"])
    started = []

    def spawn(function, *args, **kwargs):
        started.append(context.Process(target=function, args=args, kwargs=kwargs))
        started[-1].start()
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.join()
