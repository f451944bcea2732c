import numpy as np
import pytest

from tests.continuous.toys import NOISE


@pytest.fixture(scope="package")
def waves():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=400)
    return {"x": x, "y": np.sin(6 * x) + NOISE * rng.normal(size=len(x))}
