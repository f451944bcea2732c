import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SEESJAX_DATA")
    if not folder:
        pytest.skip("SEESJAX_DATA does not point to the real data sets")
    return Path(folder)
