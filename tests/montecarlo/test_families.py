"""What holds for the study of every family."""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests import families


def assert_close(estimates, study):
    rows = study.estimates[-len(estimates) :]
    assert (abs(np.asarray(estimates) - rows.estimate) < 1e-3 * rows.std_error).all()


@pytest.mark.parametrize("wide", ["1", pytest.param("0", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", families.names())
def test_a_study_is_kept_and_resumed_and_gives_the_numbers_of_fit(
    name, wide, tmp_path, monkeypatch
):
    """The study runs in an accelerator's wide batches, and `fit` in a CPU's small pieces."""
    design = families.SMALL[name]() | {"estimators": sj.SEES(), "chunk_size": 2, "store": tmp_path}
    monkeypatch.setenv("SEESJAX_WIDE", wide)
    first = sj.monte_carlo(**design, replications=2).estimates
    study = sj.monte_carlo(**design, replications=4)
    assert study.estimates.converged.all() and not study.estimates.estimate.duplicated().any()
    pd.testing.assert_frame_equal(study.estimates[: len(first)], first, check_exact=True)
    pd.testing.assert_frame_equal(sj.load(tmp_path).estimates, study.estimates, check_exact=True)

    sample = study.sample(3)
    monkeypatch.setenv("SEESJAX_WIDE", "0")
    assert_close(sj.fit(design["model"], sample).params, study)
