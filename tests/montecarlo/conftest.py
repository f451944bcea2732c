import multiprocessing

import pytest

from tests.montecarlo.markets import run_study


@pytest.fixture(scope="session")
def unbroken():
    """The study that every other way of running must reproduce."""
    return run_study()


@pytest.fixture(scope="session")
def processes():
    """Starts real processes from one that has imported seesjax but not yet used JAX."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["seesjax"])
    return context


@pytest.fixture(scope="session")
def compilation_cache(tmp_path_factory):
    """Spares each new process the compiling."""
    return tmp_path_factory.mktemp("compiled")
