import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.data.periods import time_order
from seesjax.extend import Frame
from seesjax.io.readers.tables import read_table

IN_ORDER = [
    ["7", "8", "10"],
    ["-2", "-1", "0.5"],
    ["wave9", "wave10", "wave11"],
    ["2019Q4", "2020Q1", "2020Q2"],
    ["Q4 2019", "Q1 2020", "Q2 2020"],
    ["2020m9", "2020m10", "2021m1"],
    ["2020.9", "2020.10", "2021.1"],
    ["12.2019", "1.2020", "02.2020"],
    ["20191231", "20200109", "20200110"],
    ["201912", "202001", "202002"],
    ["FY97", "FY98", "FY99"],
    ["Dec 2019", "February 2020", "Apr 2020"],
    ["31/12/2019", "1/2/2020", "2/2/2020"],
    ["12/31/2019", "1/2/2020", "2/1/2020"],
    ["31dec2019", "02jan2020", "01feb2020"],
    ["2019-12-31", "2020-1-9", "2020-1-10"],
    pd.Categorical(["spring", "summer", "autumn"], ["spring", "summer", "autumn"], ordered=True),
    pd.Categorical([1, 2, 3], [3, 1, 2]),
    pd.to_datetime(["2019-12-31", "2020-01-09", "2020-01-10"]),
]


@pytest.mark.parametrize("periods", IN_ORDER, ids=lambda x: str(x[0]))
def test_periods_are_ordered_by_time(periods):
    frame = Frame(pd.DataFrame({"period": periods}).iloc[[2, 0, 1, 0]])
    assert time_order(frame, "period").tolist() == [2, 0, 1, 0]


@pytest.mark.parametrize(
    "periods",
    [
        ["before", "after"],
        ["1/2/2020", "2/1/2020"],
        ["Nov", "Jan"],
        ["t-2", "t-1"],
        ["12/99", "1/00"],
        ["FY99", "FY00"],
        ["98", "99", "00"],
        ["122019", "012020"],
        ["31122019", "01012020"],
        ["2 years before", "1 years before"],
        ["t_minus_2", "t_minus_1"],
    ],
)
def test_an_unclear_order_is_refused(periods):
    with pytest.raises(sj.DataError, match="order in time is not clear"):
        time_order(Frame({"period": np.array(periods)}), "period")


@pytest.mark.parametrize(
    "cells",
    [
        ("4,927,478", "1,200"),
        ("4.927.478", "1.200"),
        ("4 927 478", "1 200"),
        ("4'927'478", "1'200"),
    ],
)
def test_thousands_separators_are_read_where_the_column_leaves_no_doubt(cells, tmp_path):
    (tmp_path / "table").write_text("".join(f"{k};{cell};0.5\n" for k, cell in enumerate(cells, 5)))
    table = read_table(tmp_path / "table").body().by_position({"x": 1, "y": 2}, 3)
    assert table.x.tolist() == [4_927_478, 1200]
