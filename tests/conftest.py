import os
from pathlib import Path

import jax
import pytest

import seesjax as sj
from seesjax._jax import compiling
from seesjax.fitting import drivers

# These files go first, so that no worker is left to finish one of them alone.
LONGEST = ("test_docs.py", "test_devices.py", "test_families.py", "test_fit.py")


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="use the optimiser, and no cache")
    parser.addoption("--rewrite-docs", action="store_true", help="put real output into the docs")
    parser.addoption("--exhaustive", action="store_true", help="add the rarer and costlier cases")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("as_users"):
        items[:] = [item for item in items if not item.get_closest_marker("as_users")]
    if not config.getoption("exhaustive"):
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_configure(config):
    """Skip LLVM's optimiser, a third of the suite's time. Only rounding and speed depend on it."""
    if not config.getoption("as_users"):
        jax.config.update("jax_disable_most_optimizations", True)
        usual = compiling.compiler_options
        compiling.compiler_options = lambda optimised: usual(False)
        # When a fit turns to its fused program would depend on which tests ran before it.
        drivers._share_of_fusing = lambda usage: 0.0


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SEESJAX_DATA")
    if not folder:
        pytest.skip("SEESJAX_DATA does not point to the real data sets")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory, pytestconfig):
    """Compiling is most of the suite's time, so the workers of one run share their programs."""
    if pytestconfig.getoption("as_users"):
        return
    folder = tmp_path_factory.getbasetemp()
    sj.enable_cache((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
