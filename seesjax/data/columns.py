"""One column, from whatever holds it, as a NumPy array or a pandas Categorical."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from seesjax.errors import DataError

Column: TypeAlias = np.ndarray | pd.Categorical

_NUMBER_TYPES = (Real, Decimal, np.bool_)
# Any spelling that a person would call a number: 3.72, 3,72, 1 234.5, 1e-3, $12, 7%, (4).
_NUMBER_AS_TEXT = re.compile(r"[\s$€£¥(+−.,-]*\d[\d.,'\s]*([eE][+-]?\d+)?[\s%$€£¥)]*")


def as_column(values: Any, name: str) -> Column:
    """Read a Series, list or array. The result may share memory with `values`."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.values
    elif type(values).__module__.startswith(("polars", "narwhals")):
        values = _from_narwhals(values)
    if isinstance(values, pd.Categorical):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"Column {name!r} must hold one value per row: {error}") from None
    if array.dtype.kind in "UST":
        # From the original, since NumPy spells a NaN among strings as "nan".
        array = np.asarray(values, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"Column {name!r} has shape {array.shape}; it must be (n,) or (n, 1).")
    return _unboxed(array) if array.dtype == object else array


def holds_numbers(column: Column) -> bool:
    """Whether the column is real numbers or booleans, as opposed to text, dates or categories."""
    return isinstance(column, np.ndarray) and column.dtype.kind in "biuf"


def is_missing(column: Column) -> np.ndarray:
    """Mark the nulls, NaNs, infinities and blank strings."""
    if holds_numbers(column):
        return ~np.isfinite(column)
    values = np.asarray(column)
    if values.dtype.kind == "f":
        return ~np.isfinite(values)
    missing = pd.isna(values)
    if values.dtype == object:
        missing |= np.array([isinstance(v, str) and not v.strip() for v in values], dtype=bool)
    return missing


def is_number(value: object) -> bool:
    """Whether the value is a real number or a boolean."""
    return isinstance(value, _NUMBER_TYPES)


def looks_like_number(value: object) -> bool:
    """Whether the value is a number, or text that spells one."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return bool(_NUMBER_AS_TEXT.fullmatch(value)) if isinstance(value, str) else is_number(value)


def _unboxed(array: np.ndarray) -> np.ndarray:
    """Turn an object array into a numeric one, if it holds nothing but numbers and nulls."""
    null = pd.isna(array)
    kinds = set(map(type, array[~null]))
    if not all(issubclass(kind, _NUMBER_TYPES) for kind in kinds):
        return array
    if not null.any() and all(issubclass(kind, int | np.integer) for kind in kinds):
        # Long identifiers would collide as floats.
        whole = np.array(array.tolist())
        if whole.dtype != object:
            return whole
    return np.where(null, np.nan, array).astype(np.float64)


def _from_narwhals(values: Any) -> Column:
    import narwhals as nw

    series = nw.from_native(values, series_only=True)
    if isinstance(series.dtype, nw.Enum):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories)
    if isinstance(series.dtype, nw.Categorical):
        return pd.Categorical(series.to_list())
    return series.to_numpy()
