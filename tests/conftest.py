import os
from pathlib import Path

import pytest

import seesjax as sj


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SEESJAX_DATA")
    if not folder:
        pytest.skip("SEESJAX_DATA does not point to the real data sets")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Compiling is most of the suite's time, so the workers of one run share their programs."""
    folder = tmp_path_factory.getbasetemp()
    sj.enable_cache((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
