"""What holds for the study of every family."""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests import families


def assert_close(estimates, study):
    rows = study.estimates[-len(estimates) :]
    assert (abs(np.asarray(estimates) - rows.estimate) < 1e-3 * rows.std_error).all()


@pytest.mark.parametrize("name", families.NAMES)
def test_a_study_is_kept_resumed_and_the_same_in_wide_batches(name, tmp_path, monkeypatch):
    design = families.SMALL[name]() | {"estimators": sj.SEES(), "progress": False}
    first = sj.monte_carlo(**design, replications=2, store=tmp_path).estimates
    study = sj.monte_carlo(**design, replications=4, store=tmp_path)
    assert study.estimates.converged.all() and not study.estimates.estimate.duplicated().any()
    pd.testing.assert_frame_equal(study.estimates[: len(first)], first, check_exact=True)
    pd.testing.assert_frame_equal(sj.load(tmp_path).estimates, study.estimates, check_exact=True)
    assert_close(sj.fit(design["model"], study.sample(3)).params, study)

    monkeypatch.setenv("SEESJAX_WIDE", "1")
    assert_close(sj.monte_carlo(**design, replications=4).estimates.estimate, study)
