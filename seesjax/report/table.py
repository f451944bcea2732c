"""A data frame that also prints well: in a terminal, a notebook, Markdown, HTML and LaTeX."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from seesjax.report.latex import as_latex
from seesjax.report.layout import FloatFormat, Layout, format_float, plain_layout
from seesjax.report.markup import as_html, as_markdown, as_text

Arrange = Callable[[pd.DataFrame, Mapping[Any, str], FloatFormat], Layout]


class Table(pd.DataFrame):
    """A pandas frame of plain numbers, with a `title` and `notes` for its printed forms.

    `formats` maps a column, or its last level, to a format spec such as ".1%". `arrange` turns
    the frame into cells of text. Frames made from a table keep all four.

    Each `to_*` method returns the text, or writes it to `buf`, a path or an open file. Each takes
    `index=False`, and a `float_format` such as "%.2f" for the columns not in `formats`. Any other
    option of the pandas method hands the work to pandas.
    """

    _metadata: ClassVar[list[str]] = ["title", "notes", "_formats", "_arrange"]

    def __init__(
        self,
        *args: Any,
        title: str = "",
        notes: Sequence[str] = (),
        formats: Mapping[Any, str] | None = None,
        arrange: Arrange = plain_layout,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.title = title
        self.notes = notes
        self._formats = dict(formats or {})
        self._arrange = arrange

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        return as_text(self._preview())

    def _repr_html_(self) -> str:
        return as_html(self._preview())

    def to_string(self, buf: Any = None, **options: Any) -> str | None:
        """Aligned text, with every row."""
        return self._export(as_text, "to_string", buf, options)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """A Markdown pipe table."""
        return self._export(as_markdown, "to_markdown", buf, options)

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """An HTML table."""
        return self._export(as_html, "to_html", buf, options)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """A booktabs `tabular`; with `caption` or `label`, a floating `table` around it."""
        if not self._handles(options, "caption", "label"):
            return pd.DataFrame(self).to_latex(buf, **{"escape": True, **options})
        caption, label = options.pop("caption", None), options.pop("label", None)
        return _write(as_latex(self._layout(**options), caption, label), buf)

    def _export(
        self, render: Callable[[Layout], str], method: str, buf: Any, options: dict[str, Any]
    ) -> str | None:
        if not self._handles(options):
            return getattr(pd.DataFrame(self), method)(buf, **options)
        return _write(render(self._layout(**options)), buf)

    @staticmethod
    def _handles(options: Mapping[str, Any], *also: str) -> bool:
        return options.keys() <= {"index", "float_format", *also}

    def _layout(self, index: bool = True, float_format: str | FloatFormat | None = None) -> Layout:
        layout = self._arrange(self, self._formats, _float_format(float_format))
        notes = (self.notes,) if isinstance(self.notes, str) else self.notes
        layout = dataclasses.replace(layout, title=self.title, notes=(*layout.notes, *notes))
        return layout if index else layout.without_stubs()

    def _preview(self) -> Layout:
        """The layout, cut to its two ends where pandas would cut a frame without row groups."""
        limit = pd.get_option("display.max_rows")
        if not limit or len(self) <= limit or self.index.nlevels > 1:
            return self._layout()
        end = max(1, min(pd.get_option("display.min_rows") or limit, limit) // 2)
        layout = self.iloc[[*range(end), *range(-end, 0)]]._layout()
        body = [*layout.body[:end], ["..."] * len(layout.numeric), *layout.body[end:]]
        return dataclasses.replace(layout, body=body, notes=(f"{len(self):,} rows.", *layout.notes))


def _float_format(given: str | FloatFormat | None) -> FloatFormat:
    if not isinstance(given, str):
        return given or format_float
    return given.format if "{" in given else lambda value: given % value


def _write(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if isinstance(buf, str | os.PathLike):
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    else:
        buf.write(text)
    return None
