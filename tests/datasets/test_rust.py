import numpy as np
import pandas as pd
import pytest

from seesjax import DataError
from seesjax.datasets import read_rust

# One bus of group 1 that does 3,000 miles a month, with new engines at 11,000 and 60,500.
BUS = [77, 5, 83, 9, 83, 11_000, 2, 85, 60_500, 5, 83, *range(1000, 76_000, 3000)]


def save(folder, numbers=BUS, name="g870.asc", encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text("".join(f"{number:>7}\n" for number in numbers), encoding=encoding)
    return folder


def test_a_bus_worked_out_by_hand(tmp_path):
    buses = read_rust(save(tmp_path), groups=[1])
    first_months = {
        "bus_id": [77] * 6,
        "group": [1] * 6,
        "period": [1, 2, 3, 4, 5, 6],
        "mileage": [4000, 7000, 10_000, 2000, 5000, 8000],
        "state": [0, 1, 1, 0, 0, 1],
        "decision": [0, 0, 1, 0, 0, 0],
        "increment": [0, 1, 0, 1, 0, 1],
        "miles_driven": [3000, 3000, 3000, 2000, 3000, 3000],
    }
    pd.testing.assert_frame_equal(buses.head(6), pd.DataFrame(first_months))
    assert buses.period[buses.decision == 1].tolist() == [3, 19]
    assert buses.mileage.iloc[-1] == 73_000 - 60_500
    assert read_rust(tmp_path, 1, bin_miles=2000).state.head(3).tolist() == [1, 3, 4]


def test_the_parent_folder_and_other_spellings_serve(tmp_path):
    expected = read_rust(save(tmp_path / "plain"), 1)
    save(tmp_path / "Raw", ["Bus data", "", *BUS], "G870.ASC", "utf-16")
    pd.testing.assert_frame_equal(read_rust(tmp_path, 1), expected)


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        (BUS[:-1], "35 numbers, which is not a multiple of the 36"),
        ([*BUS[:-1], 5], "line 36: .* never fall"),
        ([*BUS[1:], 80_000], "line 2: .* months up to 12"),
        ([*BUS[:-1], "NA"], "line 36: .* a number on every line"),
        ([*BUS[:-1], "73.001"], "line 36: .* no thousands separator"),
        ([*BUS[:-1], "73,001"], "line 36"),
    ],
)
def test_damaged_files_name_the_cause(numbers, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read_rust(save(tmp_path, numbers), 1)


def test_bad_requests(tmp_path):
    save(tmp_path)
    with pytest.raises(DataError, match=r"has no rt50\.asc"):
        read_rust(tmp_path)
    with pytest.raises(DataError, match="Pass the folder"):
        read_rust(tmp_path / "g870.asc", 1)
    with pytest.raises(ValueError, match="`groups` must be among"):
        read_rust(tmp_path, [9])
    with pytest.raises(ValueError, match="`bin_miles` must be a positive"):
        read_rust(tmp_path, 1, bin_miles=0)


def test_the_real_files_match_the_tidied_panel(data_dir):
    folder = data_dir / "rust1987"
    expected = pd.read_csv(folder / "buses.csv").query("period > 0")
    buses = read_rust(folder)
    shared = list(buses.columns.drop("miles_driven"))
    np.testing.assert_array_equal(buses[shared], expected[shared])
    finer = read_rust(folder / "raw", bin_miles=450_000 / 175)
    np.testing.assert_array_equal(
        finer[["state", "increment"]], expected[["state_175", "increment_175"]]
    )


@pytest.mark.parametrize(
    ("header", "line"), [("v1", "{1}"), ("0", "{1}"), (",0", "{},{}"), ('"x"', '"{}" {}')]
)
def test_the_header_and_row_names_that_programs_add_are_skipped(header, line, tmp_path):
    lines = [header, *(line.format(*each) for each in enumerate(BUS))]
    expected = read_rust(save(tmp_path / "plain"), 1)
    pd.testing.assert_frame_equal(read_rust(save(tmp_path, lines), 1), expected)


def test_the_groups_that_rust_left_out(data_dir):
    buses = read_rust(data_dir / "rust1987_more", groups=range(5, 9))
    assert len(buses) == 7250 and buses.groupby("group").bus_id.nunique().tolist() == [
        12,
        10,
        18,
        18,
    ]
