"""A table as cells of text, before any markup. Every printed form starts from one of these."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

FloatFormat = Callable[[float], str]


class Heading(NamedTuple):
    """The text above `span` neighbouring columns."""

    text: str
    span: int = 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """The first `stubs` columns label the rows, and a rule lies above each row in `rules`.

    `header` has a row for each level of the columns; the last has a heading for every column.
    """

    header: list[list[Heading]]
    body: list[list[str]]
    numeric: list[bool]
    stubs: int
    rules: frozenset[int] = frozenset()
    title: str = ""
    notes: tuple[str, ...] = ()

    def without_stubs(self) -> "Layout":
        """The same table without its row labels."""
        return dataclasses.replace(
            self,
            header=[row[self.stubs :] for row in self.header],
            body=[row[self.stubs :] for row in self.body],
            numeric=self.numeric[self.stubs :],
            stubs=0,
        )


def format_float(value: float) -> str:
    """Four decimals, or a fifth or an exponent where four would hide the number."""
    if np.isnan(value):
        return "NaN"
    if 1e-4 <= abs(value) < 1e-3:
        return f"{value:.5f}"
    return f"{value + 0.0:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.2e}"


def plain_layout(
    frame: pd.DataFrame, formats: Mapping[Any, str], float_format: FloatFormat
) -> Layout:
    """A cell for each value. `formats` maps a column, or its last level, to a format spec."""
    specs = [formats.get(name, formats.get(_levels(name)[-1])) for name in frame.columns]
    columns = [
        [_cell(value, spec, float_format) for value in frame.iloc[:, j]]
        for j, spec in enumerate(specs)
    ]
    labels = [_levels(label) for label in frame.index] if frame.index.nlevels > 1 else None
    stubs = _sparse(labels) if labels is not None else [[_text(label)] for label in frame.index]
    depth = frame.index.nlevels
    groups = [i for i, stub in enumerate(stubs) if i and stub[0]]
    return Layout(
        header=_header(frame),
        body=[stub + [column[i] for column in columns] for i, stub in enumerate(stubs)],
        numeric=[False] * depth + [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes],
        stubs=depth,
        # Rules set groups apart, so they are noise when every row is its own group.
        rules=frozenset(groups if depth > 1 and len(groups) < len(stubs) - 1 else ()),
    )


def _header(frame: pd.DataFrame) -> list[list[Heading]]:
    rows = []
    for level in range(frame.columns.nlevels - 1):
        groups = itertools.groupby(name[: level + 1] for name in frame.columns)
        spans = [Heading(_text(key[-1]), len(list(members))) for key, members in groups]
        rows.append([Heading("")] * frame.index.nlevels + spans)
    last = [*frame.index.names, *frame.columns.get_level_values(-1)]
    return [*rows, [Heading(_text(name)) for name in last]]


def _sparse(labels: list[tuple[Any, ...]]) -> list[list[str]]:
    """Blank each outer label that repeats the row above."""
    return [
        [
            "" if level < len(label) - 1 and label[: level + 1] == above[: level + 1] else _text(x)
            for level, x in enumerate(label)
        ]
        for above, label in itertools.pairwise([(), *labels])
    ]


def _levels(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _text(value: Any) -> str:
    return "" if value is None else " ".join(str(value).splitlines())


def _cell(value: Any, spec: str | None, float_format: FloatFormat) -> str:
    if isinstance(value, float | np.floating):
        plain = spec is None or np.isnan(value)
        return float_format(float(value)) if plain else format(value, spec or "")
    if spec is not None and isinstance(value, int | np.integer):
        return format(value, spec)
    return _text(value)
