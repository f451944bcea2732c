import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import lambertw

import seesjax as sj
from tests.results.toys import Halving, Linear

N = 120


@pytest.fixture(scope="package")
def sample():
    """A regression whose errors and `z` share a component within each of 30 towns."""
    rng = np.random.default_rng(0)
    town = np.arange(N) % 30
    x, z = rng.uniform(size=N), rng.normal(size=30)[town]
    y = 1 + 2 * x + 0.3 * z + 0.9 * rng.normal(size=30)[town] + 0.4 * rng.normal(size=N)
    return pd.DataFrame({"x": x, "z": z, "y": y, "town": [f"town {i}" for i in town]})


@pytest.fixture(scope="package")
def regression(sample):
    return sm.OLS(sample["y"], sm.add_constant(sample[["x", "z"]]))


@pytest.fixture(scope="package")
def ols(regression):
    return regression.fit(cov_type="fixed scale")


@pytest.fixture(scope="package")
def fit_linear(sample):
    return lambda data=sample, **options: sj.fit(Linear(), data, sj.MLE(), **options)


@pytest.fixture(scope="package")
def linear(fit_linear):
    return fit_linear()


@pytest.fixture(scope="package")
def failed(fit_linear, sample):
    with pytest.warns(sj.ConvergenceWarning):
        return fit_linear(sample.assign(z=2 * sample["x"]))


@pytest.fixture(scope="package")
def prices(sample):
    noise = np.random.default_rng(1).normal(size=N)
    return pd.DataFrame({"x": sample["x"], "y": lambertw(sample["x"].to_numpy()).real + noise})


@pytest.fixture(scope="package")
def monopoly(prices):
    return sj.fit(sj.models.Monopoly(), prices)


@pytest.fixture(scope="package")
def continuous(sample):
    return sj.fit(Halving(), sample, sj.SEES("joint", omega=1e6))


@pytest.fixture(scope="package")
def altered():
    """A result with other labels or arrays, for cases that would take a compilation to reach."""

    def alter(result, labels=(), **arrays):
        solution = dataclasses.replace(result._record.solution, **{"check": None} | arrays)
        record = dataclasses.replace(result._record, solution=solution, **dict(labels))
        return sj.Result(record, result._fit)

    return alter
