"""Sam's Club, Costco and BJ's in US counties, as prepared by Dearing and Blevins."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from seesjax.errors import DataError
from seesjax.io.readers.files import PathLike, find_file
from seesjax.io.readers.tables import Line, cell_value, read_table

_CHOICES = ("active1", "active2", "active3", "lactive1", "lactive2", "lactive3")
_COLUMNS = ("market", "year", *_CHOICES, "pop")


def read_clubstores(folder: PathLike) -> tuple[pd.DataFrame, np.ndarray]:
    """Read `clubstores.csv` and `ptrans.txt`: the panel, and the transition matrix of market size.

    The panel has `market`, `year`, the choices `active1..3`, their lags `lactive1..3`, and the
    size `pop` from 1. Each row of the matrix is the file's counts divided by their sum.
    """
    path = find_file(folder, "clubstores.csv")
    transition = _read_transition(find_file(folder, "ptrans.txt"))
    table = read_table(path)
    frame = table.by_header({name: name for name in _COLUMNS}, required=(*_CHOICES, "pop"))
    if frame is None:
        first = table.body().lines[0].number
        raise DataError(f"{path} needs a header above line {first}: {', '.join(_COLUMNS)}.")
    size = frame["pop"]
    known = size.isna() | size.between(1, len(transition))
    table.require(size, known, f"the sizes of ptrans.txt, 1 to {len(transition)}")
    return table.finish(frame, binary=_CHOICES, whole=("market", "year", "pop")), transition


def _read_transition(path: Path) -> np.ndarray:
    table = read_table(path).body()
    lines = table.lines
    # Rows and columns may be labelled 1, 2, ...; a row is then one cell longer than the labels.
    labels = list(range(1, table.common_width()))
    top = [cell_value(cell) for cell in lines[0].cells if cell]
    rows = lines[1:] if len(lines) > len(labels) and top[-len(labels) :] == labels else lines
    if len(labels) > 1 and [cell_value(line.cells[0]) for line in rows] == labels:
        lines = [Line(line.number, line.cells[1:]) for line in rows]
    elif len(lines) == len(top) + 1 and top == list(range(1, len(lines))):
        lines = lines[1:]
    table = replace(table, lines=lines)
    width = table.common_width()
    if len(lines) != width or not lines[0].cells[0]:
        raise DataError(
            f"{path} must be a square table of counts, with any labels running 1, 2, ... "
            f"It has {len(lines)} rows of {width} cells."
        )
    frame = table.by_position({f"size {j + 1}": j for j in range(width)}, width)
    for name in frame:
        table.require(frame[name], frame[name].notna(), "a count on every line")
    counts = table.finish(frame, whole=list(frame)).to_numpy()
    totals = counts.sum(axis=1, keepdims=True)
    if not totals.all():
        raise DataError(f"{path}, line {lines[totals.argmin()].number}: the counts are all zero.")
    return counts / totals
