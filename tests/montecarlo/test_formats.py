"""Files of every format must load for ever, so those in `format*` are never to be regenerated.

Each holds the first six replications of the study in the `pricing` fixture.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seesjax as sj


@pytest.fixture(params=["format1", "format2", "format3"])
def files(request):
    return Path(__file__).with_name(request.param)


@pytest.mark.parametrize("name", ["study.sees", "store"])
def test_the_stored_numbers_load_whole(name, files):
    study = sj.load(files / name)
    rows = study.estimates
    assert study.designs[["n", "replications", "theta"]].to_numpy().tolist() == [[300, 6, 1]]
    assert list(rows.estimator) == ["SEES", "MLE"] * 6
    assert rows.converged.all()
    # NumPy reads the file with no help from seesjax.
    columns = {"estimate": "theta", "std_error": "std_errors", "loglik": "loglik", "omega": "omega"}
    with np.load(files / "study.sees") as arrays:
        for column, array in columns.items():
            np.testing.assert_array_equal(rows[column], arrays[array].ravel())
    first = rows.loc[0, ["estimate", "std_error", "loglik"]].astype(float)
    np.testing.assert_allclose(first, [1.3041, 0.2452, -414.0120], atol=1e-3)
    assert study.summary().loc[("MLE", "theta"), "mean"] == pytest.approx(1.1724, abs=1e-4)


def test_the_store_resumes_with_the_same_draws(pricing, files, tmp_path):
    store = shutil.copytree(files / "store", tmp_path / "store")
    saved = sj.load(store).estimates
    resumed = sj.monte_carlo(**pricing, replications=10, store=store).estimates
    fresh = sj.monte_carlo(**pricing, replications=10).estimates
    pd.testing.assert_frame_equal(resumed[:12], saved, check_exact=True)
    pd.testing.assert_frame_equal(resumed[12:], fresh[12:], rtol=0, atol=1e-8)
    # Other draws would move an estimate by a standard error, and better solvers by far less.
    assert ((fresh.estimate[:12] - saved.estimate).abs() < 0.02 * saved.std_error).all()
