import numpy as np
import pytest

import seesjax as sj
from seesjax.status import Status
from seesjax.studies.designs import Design
from seesjax.studies.outline import Outline

STATISTICS = ["mean", "bias", "sd", "rmse", "mean_se", "coverage"]


def study_of(estimates, errors, status):
    """A study with these numbers, in which the true value is 1. A row of them is a design."""
    designs, count = np.atleast_2d(estimates).shape
    outline = Outline(
        "Toy", ("a_b",), (), ("E",), tuple(Design(10 + i, (1.0,)) for i in range(designs)), 0
    )
    records = {
        "design": np.repeat(range(designs), count),
        "replication": np.tile(range(count), designs),
        "theta": np.reshape(estimates, (-1, 1, 1)),
        "std_errors": np.reshape(errors, (-1, 1, 1)),
        "status": np.reshape(status, (-1, 1)),
        "attempt": np.zeros((designs * count, 1), int),
    }
    return sj.Study(outline, records)


@pytest.fixture
def small():
    status = [0, 0, 0, 0, Status.STALLED, Status.STALLED, Status.BAD_DRAW]
    return study_of([0.0, 1, 2, 5, 900, 900, np.nan], [1.0, 1, 0.55, 1.45, 9, 9, np.nan], status)


def test_statistics_use_the_converged_and_count_the_rest(small):
    row = small.summary().iloc[0]
    np.testing.assert_allclose(row[STATISTICS], [2, 1, (14 / 3) ** 0.5, 4.5**0.5, 1, 0.75])
    assert list(row[["converged", "failed", "stalled", "bad_draw"]]) == [4, 3, 2, 1]
    assert small.summary(level=0.9).iloc[0].coverage == 0.5


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    random = np.random.default_rng(0)
    shape = (400, 500)
    skewed = 0.3 * random.gamma(4, size=shape)
    table = study_of(skewed, random.uniform(0.3, 0.7, shape), np.zeros(shape, int)).summary()
    for name in STATISTICS:
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.1), name


def test_errors_print_beneath_their_statistics(small):
    lines = str(small.summary()).splitlines()
    row = next(i for i, line in enumerate(lines) if "a_b" in line)
    assert lines[row].split()[3:5] == ["2.0000", "1.0000"]
    assert lines[row + 1].split()[:2] == ["(1.0801)", "(1.0801)"]
    assert r"a\_b" in small.summary().to_latex()
    assert "1.0801" in small.summary()[["bias_mcse"]].to_markdown()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("converged", [0, 1])
def test_too_few_converged_give_nan_quietly(converged):
    row = study_of([2.0, 3.0], [1.0, 1.0], [1 - converged, 1]).summary().iloc[0]
    assert np.isnan(row.sd)
    assert np.isnan(row.mean_mcse)
    assert np.isnan(row["mean"]) == (converged == 0)
