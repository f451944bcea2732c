"""A data frame that also prints well: in a terminal, a notebook, Markdown, HTML and LaTeX."""

import dataclasses
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from seesjax.console import can_print, printable
from seesjax.io import spreadsheets
from seesjax.io.latex import Latex
from seesjax.io.layout import FloatFormat, Formats, Layout, format_float, plain_layout
from seesjax.io.markup import as_html, as_markdown, as_text, with_notes

Arrange = Callable[[pd.DataFrame, Formats, FloatFormat], Layout]

_CELL_OPTIONS = ("columns", "formatters", "float_format")
_STYLE_OPTIONS = ("index", "index_names", "sparsify", "na_rep", "decimal")


class Table(pd.DataFrame):
    """A pandas frame of plain numbers, with a `title` and `notes` for its printed forms.

    Each `to_*` method returns the text, or writes it to `buf`, a path or an open file. It takes
    the options of the pandas method, and keeps the notes and the marks of failed fits under all
    of them. Frames made from a table are tables.
    """

    _metadata: ClassVar[list[str]] = ["title", "notes", "_formats", "_arrange"]

    def __init__(
        self,
        *args: Any,
        title: str = "",
        notes: Sequence[str] = (),
        formats: Formats | None = None,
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
        return as_text(self._preview().with_text(printable))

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
        r"""A booktabs `tabular`; with `caption`, `label` or `position`, a floating `table`.

        All text is escaped. `labels={"alpha": r"$\alpha$"}` gives a row or a column its own
        LaTeX, and `escape=False` leaves alone any name or caption that already holds some.
        """
        encoding = options.pop("encoding", None)
        layout = self._layout(options, "header")
        known = [field.name for field in dataclasses.fields(Latex)]
        if unknown := sorted(options.keys() - known):
            raise TypeError(f"to_latex() has no option {unknown[0]!r}.")
        return _write(Latex(**options)(layout), buf, encoding)

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """The plain numbers. Text that a spreadsheet would run gets an apostrophe in front."""
        return spreadsheets.to_csv(pd.DataFrame(self), *args, **options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """The plain numbers, with every name stored as text and never as a formula."""
        spreadsheets.to_excel(pd.DataFrame(self), excel_writer, sheet_name=sheet_name, **options)

    def _export(
        self, render: Callable[[Layout], str], method: str, buf: Any, options: dict[str, Any]
    ) -> str | None:
        encoding, layout = options.pop("encoding", None), self._layout(options)
        if buf is None and render is as_text:
            layout = layout.with_text(printable)
        if options:
            # pandas gets the finished cells, so that it cannot drop a mark.
            text = getattr(layout.to_frame(), method)(index=layout.stubs > 0, **options)
            text = with_notes(text, layout, render)
        else:
            text = render(layout)
        if buf is None and not can_print(text):
            text = text.encode("ascii", "xmlcharrefreplace").decode()
        return _write(text, buf, encoding)

    def _layout(self, options: dict[str, Any], *also: str) -> Layout:
        """The layout under those of `options` that concern it, which are taken out."""
        columns, formatters, float_format = (options.pop(name, None) for name in _CELL_OPTIONS)
        style = {name: options.pop(name) for name in (*_STYLE_OPTIONS, *also) if name in options}
        frame = self if columns is None else self[list(columns)]
        if isinstance(formatters, list | tuple):
            formatters = dict(zip(frame.columns, formatters, strict=True))
        formats = self._formats | dict(formatters or {})
        layout = self._arrange(frame, formats, _float_format(float_format))
        notes = (self.notes,) if isinstance(self.notes, str) else self.notes
        layout = dataclasses.replace(layout, title=self.title, notes=(*layout.notes, *notes))
        return layout.restyled(**style)

    def _preview(self) -> Layout:
        """The layout, cut to its two ends where pandas would cut a frame without row groups."""
        limit = pd.get_option("display.max_rows")
        if not limit or len(self) <= limit or self.index.nlevels > 1:
            return self._layout({})
        end = max(1, min(pd.get_option("display.min_rows") or limit, limit) // 2)
        layout = self.iloc[[*range(end), *range(-end, 0)]]._layout({})
        body = [*layout.body[:end], ["..."] * len(layout.numeric), *layout.body[end:]]
        return dataclasses.replace(layout, body=body, notes=(f"{len(self):,} rows.", *layout.notes))


def _float_format(given: str | FloatFormat | None) -> FloatFormat:
    if not isinstance(given, str):
        return given or format_float
    return given.format if "{" in given else lambda value: given % value


def _write(text: str, buf: Any, encoding: str | None) -> str | None:
    if buf is None:
        return text
    if isinstance(buf, str | os.PathLike):
        Path(buf).expanduser().write_text(text, encoding=encoding or "utf-8")
    else:
        buf.write(printable(text) if buf is sys.stdout else text)
    return None
