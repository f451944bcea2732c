"""CSV and Excel in which a name such as `=1+1` stays text, and is never run as a formula."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(frame: pd.DataFrame, *args: Any, **options: Any) -> str | None:
    """pandas's CSV, with an apostrophe before any text that a spreadsheet would run."""
    if (columns := options.pop("columns", None)) is not None:
        frame = frame[list(columns)]
    return _with_text(frame, _inert).to_csv(*args, **options)


def to_excel(frame: pd.DataFrame, target: Any, **options: Any) -> None:
    """pandas's workbook, with every name in a cell of type text."""
    with contextlib.ExitStack() as stack:
        if not isinstance(target, pd.ExcelWriter):
            opening = ("engine", "storage_options", "engine_kwargs")
            chosen = {name: options.pop(name) for name in opening if name in options}
            target = stack.enter_context(pd.ExcelWriter(target, **chosen))
        with _no_new_formulas(target):
            frame.to_excel(target, **options)


@contextlib.contextmanager
def _no_new_formulas(writer: Any) -> Iterator[None]:
    def formulas() -> set[Any]:
        sheets = writer.sheets.values() if writer.engine == "openpyxl" else ()
        return {cell for sheet in sheets for row in sheet for cell in row if cell.data_type == "f"}

    if writer.engine == "xlsxwriter":
        for each in writer.book, *writer.sheets.values():
            each.strings_to_formulas = False
    theirs = formulas()
    yield
    for cell in formulas() - theirs:
        cell.data_type = "s"


def _inert(value: Any) -> Any:
    runs = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if runs and not re.fullmatch(r"[+-][\d.]+", value) else value


def _with_text(frame: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    frame = frame.rename(index=change, columns=change)
    frame = frame.rename_axis(index=change, columns=change)
    for j, kind in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            frame.isetitem(j, frame.iloc[:, j].map(change))
    return frame
