"""A read-only view of a user's table, which checks each column when it is asked for."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seesjax.data.columns import (
    Column,
    as_column,
    holds_numbers,
    is_missing,
    is_number,
    looks_like_number,
)
from seesjax.errors import DataError

_COLUMNS_LISTED = 20


class Frame:
    """A pandas or polars frame, or a dict of arrays, read one column at a time.

    A column that nobody asks for may hold anything. Every method returns fresh arrays, and every
    fault is a `DataError` that names the column, the row and the cause.
    """

    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()
    """Which rows were left out on the way here, and why."""
    _advice: Mapping[str, str] = {}
    _unscored: np.ndarray | None = None
    _source: Any
    _source_index: pd.Index
    _rows: np.ndarray | None
    _read: dict[str, Column]

    def __init__(self, data: Any) -> None:
        if isinstance(data, Frame):
            vars(self).update(vars(data))
            return
        self._source, self.columns, self._source_index = _open(data)
        self._rows = None
        self._read = {}
        if self.n_rows == 0:
            raise DataError("The data have no rows.")

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self._source_index if self._rows is None else self._rows)

    @property
    def index(self) -> pd.Index:
        """The rows' labels in the user's table."""
        return self._source_index if self._rows is None else self._source_index[self._rows]

    @property
    def attrs(self) -> Mapping[Any, Any]:
        """What a pandas frame says about itself."""
        return self._source.attrs if isinstance(self._source, pd.DataFrame) else {}

    @property
    def scored(self) -> np.ndarray:
        """False in the rows that `unscore_missing` has filled in, which must have no weight."""
        if self._unscored is None:
            return np.ones(self.n_rows, dtype=bool)
        return ~self._unscored[self._positions]

    @property
    def _positions(self) -> np.ndarray:
        return np.arange(self.n_rows) if self._rows is None else self._rows

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def numeric(self, name: str) -> np.ndarray:
        """The column as finite float64 numbers."""
        column = self._complete(name)
        if isinstance(column, pd.Categorical):
            column = as_column(np.asarray(column), name)
        if not holds_numbers(column):
            raise self.not_numbers(name)
        return np.array(column, dtype=np.float64)

    def binary(self, name: str) -> np.ndarray:
        """The column as float64 zeros and ones."""
        values = self.numeric(name)
        wrong = (values != 0) & (values != 1)
        if wrong.any():
            found = np.unique(values)
            advice = ""
            if len(found) == 2:
                advice = f" It is coded {found[0]:.15g} and {found[1]:.15g}: recode it as 0 and 1."
            raise self._out_of_range(name, values, wrong, "0 or 1", advice)
        return values

    def integer(self, name: str, low: int, high: int | None = None) -> np.ndarray:
        """The column as int64 whole numbers from `low` to `high`, both included."""
        values = self.numeric(name)
        wrong = (values != np.rint(values)) | (values < low)
        wrong |= values > (2**53 if high is None else high)
        if wrong.any():
            span = f"of at least {low}" if high is None else f"from {low} to {high}"
            raise self._out_of_range(name, values, wrong, f"whole numbers {span}")
        return values.astype(np.int64)

    def labels(self, name: str) -> np.ndarray:
        """The column's distinct values, numbered from 0 in sorted order."""
        return self.categorical(name).codes.astype(np.int64)

    def categorical(self, name: str) -> pd.Categorical:
        """The column as a Categorical of the values that occur, in any order declared."""
        column = self._complete(name)
        if isinstance(column, pd.Categorical):
            return column.remove_unused_categories()
        try:
            codes, levels = pd.factorize(column, sort=True)
        except TypeError as error:
            raise DataError(f"Column {name!r} cannot serve as labels: {error}.") from None
        return pd.Categorical.from_codes(codes, levels)

    def has_numbers(self, name: str) -> bool:
        """Whether the column is numbers, as opposed to text or declared categories."""
        return holds_numbers(self._column(name))

    def has_categories(self, name: str) -> bool:
        """Whether the user declared the column categorical."""
        return isinstance(self._column(name), pd.Categorical)

    def missing(self, name: str) -> np.ndarray:
        """Mark the rows in which the column is null, blank or infinite."""
        return is_missing(self._column(name))

    def drop_missing(self, names: Iterable[str], whole: str | None = None) -> "Frame":
        """The rows that have all of these columns, with a note on the others.

        `whole` names a column of groups, such as auctions, each of which stays or goes whole.
        """
        names = list(dict.fromkeys([*names, *([] if whole is None else [whole])]))
        if not (gaps := self._gaps(names)):
            return self
        lost, groups = np.any(list(gaps.values()), axis=0), ""
        if whole is not None:
            stray = self.missing(whole) & ~np.all([self.missing(name) for name in names], axis=0)
            if stray.any():
                raise DataError(
                    f"Column {whole!r} has a missing value in {self.where(stray)}. Without such "
                    "a row some group would be incomplete, and it is not known which. Mend it."
                )
            codes = pd.factorize(self._column(whole))[0]
            lost = np.isin(codes, codes[lost])
            groups = f", which are {_count(len(set(codes[lost]) - {-1}), 'whole group')}"
            groups += f" by {whole!r}"
        if lost.all():
            raise DataError(f"No rows are left once missing values are dropped: {_causes(gaps)}.")
        return self.drop(lost, f"{groups}: {_causes(gaps)}")

    def drop(self, lost: np.ndarray, why: str) -> "Frame":
        """The rows that are not marked, with a note that ends in `why`."""
        kept = self.take(np.flatnonzero(~lost))
        kept.notes += (f"Dropped {lost.sum():,} of {_count(self.n_rows, 'row')}{why}",)
        return kept

    def unscore_missing(self, names: Iterable[str]) -> "Frame":
        """The same rows, of which those that lack one of these columns are no longer `scored`.

        Such a row keeps its place in its market. Its gaps hold another row's values, so no
        equilibrium may depend on these columns.
        """
        if not (gaps := self._gaps(names)):
            return self
        lost, filled = np.any(list(gaps.values()), axis=0), self
        if not (self.scored & ~lost).any():
            raise DataError(f"No rows are left once missing values are dropped: {_causes(gaps)}.")
        for name, marks in gaps.items():
            donors = np.where(marks, np.argmax(self.scored & ~lost), np.arange(self.n_rows))
            filled = filled.copy_column(name, name, donors)
        filled._unscored = self._at_source(lost | ~self.scored)
        filled.notes += (
            f"Dropped {lost.sum():,} of {_count(self.n_rows, 'row')} from the criterion, but not "
            f"from their markets: {_causes(gaps)}",
        )
        return filled

    def copy_column(self, name: str, target: str, donors: np.ndarray) -> "Frame":
        """With a column `target`, in which each row holds its donor's value of `name`."""
        wider = Frame(self)
        wider._read = self._read | {target: self._at_source(self._column(name)[donors])}
        wider.columns += () if target in self else (target,)
        return wider

    def advising(self, advice: Mapping[str, str]) -> "Frame":
        """The same rows, with what to tell the user of a missing value in each of these columns."""
        advised = Frame(self)
        advised._advice = advice
        return advised

    def take(self, indices: Any) -> "Frame":
        """The rows at these positions, which may repeat."""
        taken = Frame(self)
        taken._rows = self._positions[np.asarray(indices)]
        return taken

    def to_pandas(self) -> pd.DataFrame:
        """A copy of every column, with the rows' labels."""
        if isinstance(self._source, pd.DataFrame):
            given = self._source if self._rows is None else self._source.iloc[self._rows]
            added = self.columns[given.shape[1] :]
            return given.assign(**{name: self._column(name) for name in added}).copy()
        columns = {name: self._column(name) for name in self.columns}
        return pd.DataFrame(columns, index=self.index, copy=True)

    def where(self, marks: np.ndarray) -> str:
        """Name the first marked row as the user knows it, and count the others."""
        first = int(np.argmax(marks))
        position = first if self._rows is None else int(self._rows[first])
        (label,) = self._source_index[position : position + 1].tolist()
        text = f"row {label!r}"
        if not (isinstance(label, int) and label == position):
            text += f" (position {position})"
        others = np.count_nonzero(marks) - 1
        return f"{text} and {others} more" if others else text

    def not_numbers(self, name: str, advice: str = "") -> DataError:
        """The error for a column that should be numbers, showing the most telling value."""
        values = np.asarray(self._column(name))
        if values.dtype != object:
            return DataError(f"Column {name!r} must hold real numbers, but is {values.dtype}.")
        spelled = np.array([looks_like_number(value) for value in values])
        wrong = np.array([not is_number(value) for value in values]) if spelled.all() else ~spelled
        example = f"{values[np.argmax(wrong)]!r} in {self.where(wrong)}"
        if not spelled.any():
            return DataError(f"Column {name!r} must hold numbers, but has {example}.{advice}")
        return DataError(
            f"Column {name!r} holds numbers as text: it has {example}. Convert it with "
            f"pandas.to_numeric, or read the file with decimal=',' or na_values=[...].{advice}"
        )

    def _column(self, name: str) -> Column:
        if name not in self._read:
            count = self.columns.count(name)
            if count == 0:
                raise self._no_such_column(name)
            if count > 1:
                raise DataError(f"The data have {count} columns named {name!r}. Keep one.")
            self._read[name] = as_column(self._source[name], name)
        column = self._read[name]
        return column if self._rows is None else column[self._rows]

    def _gaps(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {name: marks for name in names if (marks := self.missing(name)).any()}

    def _at_source(self, values: Any) -> Any:
        """A column over these rows, spread over the user's table. The other rows are never read."""
        places = np.zeros(len(self._source_index), dtype=int)
        places[self._positions] = np.arange(self.n_rows)
        return values[places]

    def _complete(self, name: str) -> Column:
        column = self._column(name)
        missing = is_missing(column)
        if missing.any():
            value = column[np.argmax(missing)]
            infinite = isinstance(value, float | np.floating) and np.isinf(value)
            what = f"an infinite value ({value})" if infinite else "a missing value (NaN)"
            advice = self._advice.get(name, "Mend the data.")
            raise DataError(f"Column {name!r} has {what} in {self.where(missing)}. {advice}")
        return column

    def _out_of_range(
        self, name: str, values: np.ndarray, wrong: np.ndarray, allowed: str, advice: str = ""
    ) -> DataError:
        return DataError(
            f"Column {name!r} must hold {allowed}, but has {values[np.argmax(wrong)]:.15g} "
            f"in {self.where(wrong)}.{advice}"
        )

    def _no_such_column(self, name: str) -> DataError:
        by_spelling = {str(column).strip().casefold(): column for column in self.columns}
        close = difflib.get_close_matches(str(name).strip().casefold(), by_spelling, n=1)
        advice = f" Did you mean {by_spelling[close[0]]!r}?" if close else ""
        if name is not None and name in self._source_index.names:
            advice = " It is in the index: call reset_index() first."
        listed = ", ".join(map(repr, self.columns[:_COLUMNS_LISTED]))
        if len(self.columns) > _COLUMNS_LISTED:
            listed += ", ..."
        return DataError(f"The data have no column {name!r}.{advice} The columns are: {listed}.")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _causes(gaps: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name!r} is missing in {marks.sum():,}" for name, marks in gaps.items())


def _open(data: Any) -> tuple[Any, tuple[str, ...], pd.Index]:
    """Something that gives a column by name, the names, and the rows' labels."""
    if isinstance(data, pd.DataFrame):
        return data, tuple(data.columns.tolist()), data.index
    if isinstance(data, Mapping):
        return dict(data), tuple(data), _common_index(data)
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise DataError("The data are a lazy frame: call collect() first.")
    if not isinstance(table, nw.DataFrame):
        raise DataError(
            "The data must be a pandas or polars frame, or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    return table, tuple(table.columns), pd.RangeIndex(len(table))


def _common_index(data: Mapping[str, Any]) -> pd.Index:
    """The labels of a dict's rows, once its columns are known to line up."""
    lengths = {name: _length(values, name) for name, values in data.items()}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"The columns have unequal lengths: {counts} rows.")
    labelled = [name for name in data if isinstance(data[name], pd.Series | pd.DataFrame)]
    if not labelled:
        return pd.RangeIndex(max(lengths.values(), default=0))
    index = data[labelled[0]].index
    for name in labelled[1:]:
        if not data[name].index.equals(index):
            raise DataError(
                f"Columns {labelled[0]!r} and {name!r} have mismatched indices, so their rows may "
                "not correspond. Align them in one DataFrame, or pass plain arrays."
            )
    return index


def _length(values: Any, name: str) -> int:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    if not sized or isinstance(values, str | bytes | Mapping | set):
        raise DataError(f"Column {name!r} must hold one value per row, but is {values!r:.40}.")
    return len(values)
