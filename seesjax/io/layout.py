"""A table as cells of text, before any markup. Every printed form starts from one of these."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

FloatFormat = Callable[[float], str]
Formats = Mapping[Any, str | Callable[[Any], str]]
"""For a column, or its last level: a format spec, or a function of the value."""


class Heading(NamedTuple):
    """The text above `span` neighbouring columns."""

    text: str
    span: int = 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """The first `stubs` columns label the rows, and a rule lies above each row in `rules`.

    `header` has a row for each level of the columns; the last has a heading for every column.
    Only LaTeX takes a layout with no header.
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

    def with_text(self, change: Callable[[str], str]) -> "Layout":
        """The same table with every piece of text changed."""
        return dataclasses.replace(
            self,
            header=[[Heading(change(text), span) for text, span in row] for row in self.header],
            body=[list(map(change, row)) for row in self.body],
            title=change(self.title),
            notes=tuple(map(change, self.notes)),
        )

    def restyled(
        self,
        header: bool | Sequence[str] = True,
        index: bool = True,
        index_names: bool = True,
        sparsify: bool | None = True,
        na_rep: str = "NaN",
        decimal: str = ".",
    ) -> "Layout":
        """The table under these options, which mean what they do in pandas."""
        stubs = self.stubs
        body: list[Any] = []
        for cells in self.body:
            labels = cells[:stubs]
            if sparsify is False and body:
                outer = zip(labels[:-1], body[-1], strict=False)
                labels = [*(label or above for label, above in outer), *labels[-1:]]
            body.append(labels + [_respelled(cell, na_rep, decimal) for cell in cells[stubs:]])
        last = self.header[-1]
        if not isinstance(header, bool):
            if len(header) != len(last) - stubs:
                raise ValueError(
                    f"`header` has {len(header)} names for {len(last) - stubs} columns."
                )
            last = [*last[:stubs], *(Heading(str(name)) for name in header)]
        if not index_names:
            last = [Heading("")] * stubs + last[stubs:]
        headings = [] if header is False else [*self.header[:-1], last]
        layout = dataclasses.replace(self, header=headings, body=body)
        return layout if index else layout.without_stubs()

    def to_frame(self) -> pd.DataFrame:
        """The cells as a frame of text."""
        levels = [[text for text, span in row for _ in range(span)] for row in self.header]
        frame = pd.DataFrame(self.body, columns=range(len(self.numeric)))
        if self.stubs:
            frame = frame.set_index(list(range(self.stubs)))
            frame.index.names = [name or None for name in levels[-1][: self.stubs]]
        above = [level[self.stubs :] for level in levels]
        return frame.set_axis(above if len(above) > 1 else above[0], axis=1)


def _respelled(cell: str, na_rep: str, decimal: str) -> str:
    return na_rep if cell == "NaN" else re.sub(r"(?<=\d)\.(?=\d)", decimal, cell)


def format_float(value: float) -> str:
    """Four decimals, or a fifth or an exponent where four would hide the number."""
    if np.isnan(value):
        return "NaN"
    if 1e-4 <= abs(value) < 1e-3:
        return f"{value:.5f}"
    return f"{value + 0.0:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.2e}"


def plain_layout(frame: pd.DataFrame, formats: Formats, float_format: FloatFormat) -> Layout:
    """A cell for each value."""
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


def _cell(value: Any, spec: Any, float_format: FloatFormat) -> str:
    if callable(spec):
        return str(spec(value))
    if isinstance(value, float | np.floating):
        plain = spec is None or np.isnan(value)
        return float_format(float(value)) if plain else format(value, spec or "")
    if spec is not None and isinstance(value, int | np.integer):
        return format(value, spec)
    return _text(value)
