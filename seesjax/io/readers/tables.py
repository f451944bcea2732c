"""One reader for text tables of numbers, as people and spreadsheets save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from seesjax.errors import DataError
from seesjax.io.readers.files import PathLike, read_text

_SEPARATORS = (";", "\t", "|", ",", " ")
_LINES_SAMPLED = 50
_NUMBER = re.compile(r"[+−-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+−-]?\d{1,3}([.,'’ \u00a0\u202f]\d{3})+([.,]\d+)?")
_GROUPINGS = ((",", "."), (".", ","), *((mark, ".,") for mark in "'’ \u00a0\u202f"))
_NUMBERINGS = (("", 0), ("v", 1), ("x", 1), ("var", 1), ("column", 1), ("column_", 1))
_ONE_MARK = " Use one decimal mark throughout, and no thousands separator."
_MISSING = ("", ".", "na", "n/a", "#n/a", "nan", "null", "none")
_WORDS = dict.fromkeys(_MISSING, math.nan) | {"true": 1.0, "false": 0.0}


class Line(NamedTuple):
    """The trimmed cells of one line, and its number in the file."""

    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, less empty ones at the end."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_data(self) -> bool:
        """Whether most of its cells are values, as opposed to a title or a header."""
        filled = [cell for cell in self.cells if cell]
        values = sum(_is_number(cell) or cell.lower() in _WORDS for cell in filled)
        return 2 * values > len(filled)


@dataclass(frozen=True)
class TextTable:
    """The lines of a file that are neither blank nor comments."""

    path: str
    lines: list[Line]

    def body(self) -> "TextTable":
        """The table from its first line of numbers on."""
        for i, line in enumerate(self.lines):
            if line.is_data:
                return replace(self, lines=self.lines[i:])
        raise DataError(f"{self.path} has no rows of numbers.")

    def common_width(self) -> int:
        """The number of cells that most lines have."""
        return Counter(line.width for line in self.lines).most_common(1)[0][0]

    def by_header(
        self, spellings: Mapping[str, str], required: Collection[str]
    ) -> pd.DataFrame | None:
        """The columns under a header, or None if the file has none.

        `spellings` maps each heading to the name it gets; other columns are left out. Letter case,
        spaces and punctuation in a heading do not matter.
        """
        by_letters = {_letters(heading): name for heading, name in spellings.items()}
        for i, line in enumerate(self.lines[:_LINES_SAMPLED]):
            names = [by_letters.get(_letters(cell)) for cell in line.cells]
            if 2 * sum(name is not None for name in names) < len(required):
                continue
            absent = [name for name in required if name not in names]
            repeated = [name for name, count in Counter(names).items() if name and count > 1]
            if absent or repeated:
                fault = f"lacks {absent}" if absent else f"repeats {repeated}"
                raise DataError(f"{self.path}, line {line.number}: the header {fault}.")
            known = [name for name in dict.fromkeys(spellings.values()) if name in names]
            rows = self.lines[i + 1 :]
            below = replace(self, lines=_without_first(rows) if _are_named(rows, line) else rows)
            return below.by_position({name: names.index(name) for name in known}, line.width)
        return None

    def by_position(self, positions: Mapping[str, int], width: int) -> pd.DataFrame:
        """These columns of a table that is `width` cells wide, indexed by line number."""
        if not self.lines:
            raise DataError(f"{self.path} has no rows of numbers.")
        for line in self.lines:
            if len(line.cells) < width or any(line.cells[width:]):
                raise DataError(
                    f"{self.path}, line {line.number}: expected {width} cells, found {line.width} "
                    f"(the line starts with {line.cells[0]!r})."
                )
        cells = {name: [line.cells[j] for line in self.lines] for name, j in positions.items()}
        cells = {name: _without_thousands(column) for name, column in cells.items()}
        distinct = set().union(*cells.values())
        # Beside decimal points, a comma may as well mark thousands, so it is not guessed at.
        points = any("." in cell and _NUMBER.fullmatch(cell) for cell in distinct)
        values = {cell: cell_value(cell, decimal_comma=not points) for cell in distinct}
        for name, column in cells.items():
            for line, cell in zip(self.lines, column, strict=True):
                if values[cell] is None:
                    advice = _ONE_MARK if {",", "."} & set(cell) else ""
                    raise DataError(
                        f"{self.path}, line {line.number}: {cell!r} in column {name!r} is not a "
                        f"plain number.{advice}"
                    )
        columns = {name: [values[cell] for cell in column] for name, column in cells.items()}
        return pd.DataFrame(columns, index=[line.number for line in self.lines], dtype=float)

    def require(self, column: pd.Series, holds: pd.Series, what: str) -> None:
        """Name the first line of a column from this table at which `holds` is false."""
        if not holds.all():
            number = holds.idxmin()
            raise DataError(
                f"{self.path}, line {number}: column {column.name!r} must hold {what}, "
                f"but has {column[number]:.15g}."
            )

    def finish(
        self, frame: pd.DataFrame, binary: Sequence[str] = (), whole: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Check the indicators and counts, store them as integers, and number the rows from 0."""
        integers = {}
        for name in (name for name in frame if name in binary or name in whole):
            column = frame[name]
            if name in binary:
                self.require(column, column.isna() | column.isin((0, 1)), "0 or 1")
            else:
                counts = column.isna() | ((column >= 0) & (column % 1 == 0))
                self.require(column, counts, "whole numbers from 0, with no thousands separator")
            if column.notna().all():
                integers[name] = np.int64
        return frame.astype(integers).reset_index(drop=True)


def read_table(path: PathLike) -> TextTable:
    """Split a text file into cells, by the separator that yields the most numbers."""
    numbered = enumerate(re.split(r"\r\n?|\n", read_text(path)), start=1)
    texts = {number: text for number, text in numbered if text.strip().strip(" \t,;|\"'`")}
    sample = list(texts.values())[-_LINES_SAMPLED:]

    def numbers_found(separator: str) -> int:
        cells = (cell for text in sample for cell in _split(text, separator))
        return sum(map(_is_number, cells))

    try:
        separator = max(_SEPARATORS, key=numbers_found)
        lines = [Line(number, _split(text, separator)) for number, text in texts.items()]
    except csv.Error as error:
        raise DataError(f"{path} is not a table of numbers: {error}.") from None
    return TextTable(str(path), _without_numbering(_without_comments(lines)))


def _without_comments(lines: list[Line]) -> list[Line]:
    """Drop the comments among the data. Those above stay, since NumPy writes its header as one."""
    comment = [line.cells[0].startswith("#") and not line.is_data for line in lines]
    first = comment.index(False) if False in comment else len(lines)
    return lines[:first] + [line for i, line in enumerate(lines) if i >= first and not comment[i]]


def _without_numbering(lines: list[Line]) -> list[Line]:
    """Drop the header and row names that R, Stata or pandas give to a table that has none."""
    for i, line in enumerate(lines[:_LINES_SAMPLED]):
        headings, rows = line.cells[: line.width], lines[i + 1 :]
        has_corner = headings[:1] in ([""], ["Unnamed: 0"])
        if _are_numbered(headings[has_corner:]):
            return _without_first(rows) if has_corner or _are_named(rows, line) else rows
        if line.is_data:
            break
    return lines


def _are_numbered(headings: list[str]) -> bool:
    """Whether these are v1, v2, ... or 0, 1, ..., or the x that R puts above a vector."""
    lowered = [heading.lower() for heading in headings]
    runs = (
        [f"{stem}{j}" for j in range(first, first + len(lowered))] for stem, first in _NUMBERINGS
    )
    return bool(lowered) and (lowered == ["x"] or lowered in runs)


def _are_named(rows: list[Line], header: Line) -> bool:
    """Whether each row starts with a name of its own that has no heading, as R writes them."""
    names = {row.cells[0] for row in rows if len(row.cells) > header.width}
    return len(names) == len(rows) and any(row.width > header.width for row in rows[:1])


def _without_first(rows: list[Line]) -> list[Line]:
    return [Line(row.number, row.cells[1:] or [""]) for row in rows]


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = " ".join(text.split())
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _without_thousands(column: list[str]) -> list[str]:
    """The cells with no thousands separator, if some cell shows that the mark can be no other."""
    filled = [cell for cell in column if cell.lower() not in _WORDS]
    for mark, decimal in _GROUPINGS:
        mark_, decimal_ = re.escape(mark), f"[{re.escape(decimal)}]"
        pattern = re.compile(rf"[+−-]?(0|[1-9]\d{{0,2}}({mark_}\d{{3}})*)({decimal_}\d+)?")
        certain = re.compile(rf"{mark_}\d{{3}}({mark_}|{decimal_})" if mark in ".," else mark_)
        if any(map(certain.search, filled)) and all(map(pattern.fullmatch, filled)):
            return [x.replace(mark, "") if x.lower() not in _WORDS else x for x in column]
    return column


def _letters(heading: str) -> str:
    return "".join(filter(str.isalnum, heading)).casefold()


def cell_value(cell: str, decimal_comma: bool = True) -> float | None:
    """The number in a cell: NaN if it is marked as missing, None if it is something else."""
    if not _NUMBER.fullmatch(cell):
        return _WORDS.get(cell.lower())
    if "," in cell and not decimal_comma:
        return None
    return float(cell.replace(",", ".").replace("−", "-"))
