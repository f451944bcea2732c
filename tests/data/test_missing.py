"""What `missing="drop"` leaves, and what a fit then says."""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.extend import Frame


class Line(sj.SeparableModel):
    parameters, covariates, outcomes = (sj.Parameter("a"), sj.Parameter("b")), ("x",), ("y",)

    def psi(self, p, theta, row):
        return theta["a"] + theta["b"] * row["x"]

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 2

    def notes_on(self, result):
        yield f"Slope: {result.params['b']:.2f}"
        yield "WARNING: a line is too simple."


@pytest.fixture
def rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    return pd.DataFrame({"x": x, "y": 1 + x + noise, "room": np.arange(60) // 3})


def test_the_summary_and_the_archive_tell_of_dropped_rows_and_hold_the_models_notes(rows, tmp_path):
    holed = rows.assign(x=rows.x.mask(rows.index < 7), y=rows.y.mask(rows.index.isin([6, 9])))
    result = sj.fit(Line(), holed, sj.MLE(), missing="drop")
    slope = np.polyfit(holed.dropna().x, holed.dropna().y, 1)[0]
    result.save(tmp_path / "fit.sees")
    for summary in result.summary(), sj.load(tmp_path / "fit.sees").summary():
        assert "Dropped 8 of 60 rows: 'x' is missing in 7, 'y' is missing in 2" in summary.notes
        assert summary.notes.count(f"Slope: {slope:.2f}") == 1
        assert summary.notes[0] == "WARNING: a line is too simple." and "warnings" in summary.title
    with pytest.raises(sj.DataError, match=r"'x' has a missing value .* Mend the data\.$"):
        result.predict(holed)


def test_a_group_goes_whole(rows):
    kept = Frame(rows.assign(x=rows.x.mask(rows.index == 4))).drop_missing(["x"], whole="room")
    assert kept.index.tolist() == [0, 1, 2, *range(6, 60)]
    assert kept.notes == (
        "Dropped 3 of 60 rows, which are 1 whole group by 'room': 'x' is missing in 1",
    )


def test_a_row_of_an_unknown_group_is_refused_unless_it_is_blank(rows):
    with pytest.raises(sj.DataError, match=r"'room' has a missing value in row 4.*incomplete"):
        Frame(rows.assign(room=rows.room.mask(rows.index == 4))).drop_missing(["x"], whole="room")
    assert Frame(rows.reindex(range(61))).drop_missing(["x"], whole="room").n_rows == 60


def test_an_unscored_row_stays_and_has_no_weight(rows):
    class Staying(Line):
        def drop_missing(self, frame, columns):
            return frame.drop_missing(["y"]).unscore_missing(["x"])

    holed = rows.assign(x=rows.x.mask(rows.index % 7 == 0), y=rows.y.mask(rows.index == 2))
    result, kept = sj.fit(Staying(), holed, sj.MLE(), missing="drop"), holed.dropna()
    assert len(result.data) == 59 and result.nobs == len(kept)
    np.testing.assert_allclose(result.params, np.polyfit(kept.x, kept.y, 1)[::-1], atol=1e-8)
