from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from seesjax import DataError
from seesjax.data.frame import Frame

VALUES = [1, 0, 0, 1]
HOLDERS = {
    "list": VALUES,
    "tuple": tuple(VALUES),
    "int8": np.array(VALUES, dtype=np.int8),
    "bool": np.array(VALUES, dtype=bool),
    "float32": np.array(VALUES, dtype=np.float32),
    "n by 1": np.array(VALUES)[:, None],
    "masked": np.ma.array(VALUES, mask=False),
    "jax": jnp.array(VALUES),
    "objects": np.array([Decimal(1), 0.0, False, np.int32(1)], dtype=object),
    "one-column frame": pd.DataFrame({"other": VALUES}),
    "polars": pl.Series(VALUES),
    "polars bool": pl.Series(VALUES).cast(pl.Boolean),
    "polars decimal": pl.Series(VALUES).cast(pl.Decimal(scale=2)),
    "sparse": pd.Series(VALUES, dtype="Sparse[int]"),
} | {kind: pd.Series(VALUES, dtype=kind) for kind in ("Int64", "Float32", "boolean", "category")}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_gives_the_same_numbers(holder):
    frame = Frame({"y": HOLDERS[holder]})
    for values, dtype in [
        (frame.numeric("y"), np.float64),
        (frame.binary("y"), np.float64),
        (frame.integer("y", 0, 1), np.int64),
        (frame.labels("y"), np.int64),
    ]:
        np.testing.assert_array_equal(values, np.array(VALUES, dtype=dtype), strict=True)


@pytest.mark.parametrize("build", [dict, pd.DataFrame, pl.DataFrame, Frame])
def test_every_table_reads_alike_and_ignores_unused_columns(build):
    columns = {"año base": [1.5, 2.5, 3.5], "town": ["b", "a", "b"], "junk": [None, 1.0, None]}
    frame = Frame(build(columns))
    assert (frame.n_rows, frame.columns) == (3, tuple(columns))
    assert "town" in frame and "city" not in frame
    assert frame.numeric("año base").tolist() == [1.5, 2.5, 3.5]
    assert frame.labels("town").tolist() == [1, 0, 1]
    expected = pd.DataFrame(columns).iloc[[2, 2, 1]]
    pd.testing.assert_frame_equal(frame.take([2, 2, 1]).to_pandas(), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("index", "where"),
    [
        (None, "in row 1. "),
        ([2, 0, 1], "in row 0 (position 1)"),
        ([7, 7, 7], "in row 7 (position 1)"),
        (list("abc"), "in row 'b' (position 1)"),
        (pd.MultiIndex.from_product([["a"], [1, 2, 3]]), "in row ('a', 2) (position 1)"),
    ],
)
def test_rows_are_read_by_position_and_named_by_label(index, where):
    frame = Frame(pd.DataFrame({"x": [3, 1, 2], "gap": [1, np.nan, 2]}, index=index))
    assert frame.numeric("x").tolist() == [3, 1, 2]
    with pytest.raises(DataError) as error:
        frame.numeric("gap")
    assert where in str(error.value)


@pytest.mark.parametrize(
    "values",
    [
        [1.0, np.nan, 0.0],
        [1.0, -np.inf, 0.0],
        [1, None, 0],
        ["a", np.nan, "b"],
        ["a", " ", "b"],
        np.ma.array([1, 5, 0], mask=[0, 1, 0]),
        pd.array([1, None, 0], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.array(["a", None, "b"], dtype="string"),
        pd.Categorical(["a", None, "b"]),
        pd.Categorical([1, None, 2]),
        pd.to_datetime(["2020-01-01", None, "2020-01-02"]),
        pl.Series([1, None, 0]),
        pl.Series([True, None, False]),
        pl.Series(["a", None, "b"], dtype=pl.Categorical),
    ],
)
def test_missing_values_are_named_or_dropped(values):
    frame = Frame({"x": values, "town": ["c", "a", "b"]})
    for read in (frame.numeric, frame.labels):
        with pytest.raises(DataError, match=r"'x' has .* in row 1\. Mend the data\.$"):
            read("x")
    kept = frame.drop_missing(["x", "town"])
    assert kept.index.tolist() == [0, 2]
    assert kept.labels("town").tolist() == [1, 0]


def test_rows_keep_their_place_in_messages_after_a_drop():
    frame = Frame({"x": [np.nan, 1, 2], "y": [0, 1, 5]}).drop_missing(["x"])
    with pytest.raises(DataError, match=r"has 5 in row 2\."):
        frame.binary("y")


def test_long_identifiers_stay_distinct():
    identifiers = np.array([2**60, 2**60 + 1], dtype=object)
    assert Frame({"id": identifiers}).labels("id").tolist() == [0, 1]


def test_the_users_data_are_never_shared():
    values = np.array([1.0, 2.0])
    for data in ({"x": values}, pd.DataFrame({"x": values}, copy=False)):
        frame = Frame(data)
        frame.numeric("x")[:] = 0
        copy = frame.to_pandas()
        copy.loc[0, "x"] = 0
        assert values.tolist() == frame.numeric("x").tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": ["3,72", "1,5"]}, "'x' holds numbers as text: it has '3,72' in row 0"),
        ({"x": [1.5, "3.72"]}, "numbers as text: it has '3.72' in row 1"),
        ({"x": ["1.5", "n/a", "2"]}, "numbers as text: it has 'n/a' in row 1"),
        (pl.DataFrame({"x": ["1.5", "2"]}), "numbers as text"),
        ({"x": ["yes", "no"]}, "'x' must hold numbers, but has 'yes'"),
        ({"x": np.array([1j, 2])}, "real numbers, but is complex"),
        ({"x": pd.date_range("2020", periods=2)}, "real numbers, but is datetime"),
        ({"x": np.ones((3, 2))}, r"'x' has shape \(3, 2\)"),
        ({"x": [[1, 2], [3]]}, "one value per row"),
        ({"x": [1, 2], "z": 3.0}, "'z' must hold one value per row"),
        ({"x": [1, 2], "z": [1, 2, 3]}, "unequal lengths: 'x' has 2, 'z' has 3"),
        ({"x": pd.Series([1, 2]), "z": pd.Series([1, 2], [1, 0])}, "'x' and 'z' have mismatched"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "2 columns named 'x'"),
        (pd.DataFrame({"x": []}), "no rows"),
        ({}, "no rows"),
        ({"X ": [1], "z": [1]}, "no column 'x'. Did you mean 'X '"),
        (pd.DataFrame({"x": [1], "z": [1]}).set_index("x"), "reset_index"),
        (pl.LazyFrame({"x": [1]}), "collect"),
        (np.ones((3, 2)), "dict of arrays, not ndarray"),
        ("counties.csv", "dict of arrays, not str"),
    ],
)
def test_unusable_data_name_their_cause(data, message):
    with pytest.raises(DataError, match=message):
        Frame(data).numeric("x")


def test_values_out_of_range_are_named():
    frame = Frame({"y": [1, 2, 2], "half": [0, 0.5, 1], "gap": [np.nan] * 3})
    with pytest.raises(DataError, match=r"'y' must hold 0 or 1, but has 2 in row 1.*coded 1 and 2"):
        frame.binary("y")
    with pytest.raises(DataError, match="from 0 to 1, but has 2 in row 1 and 1 more"):
        frame.integer("y", 0, 1)
    with pytest.raises(DataError, match="at least 2, but has 1 in row 0"):
        frame.integer("y", 2)
    with pytest.raises(DataError, match=r"whole numbers .* has 0\.5 in row 1"):
        frame.integer("half", 0)
    with pytest.raises(DataError, match=r"No rows are left.*'gap' is missing in 3"):
        frame.drop_missing(["y", "gap"])
