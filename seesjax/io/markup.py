"""A layout as plain text, Markdown or HTML."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable

from seesjax.io.layout import Layout

_GAP = "  "
_NARROWEST_NOTE = 72
# An underscore inside a word, and an ampersand that starts no entity, are already plain text.
_MARKDOWN_SPECIAL = re.compile(r"[\\|*`\[\]$~]|(?<![^\W_])_|_(?![^\W_])")
_MARKDOWN_ENTITY = re.compile(r"&(?=#?\w+;)")


def as_text(layout: Layout) -> str:
    """Aligned columns between rules, for a terminal."""
    widths = column_widths(layout)
    total = sum(widths) + len(_GAP) * (len(widths) - 1)
    lines = [layout.title] if layout.title else []
    lines.append("=" * total)
    for row in layout.header[:-1]:
        cells, first = [], 0
        for text, span in row:
            room = sum(widths[first : first + span]) + len(_GAP) * (span - 1)
            cells.append(f" {text} ".center(room, "-") if text else " " * room)
            first += span
        lines.append(_GAP.join(cells))
    lines.append(_GAP.join(_padded([text for text, _ in layout.header[-1]], widths, layout)))
    for i, cells in enumerate(layout.body):
        if i == 0 or i in layout.rules:
            lines.append("-" * total)
        lines.append(_GAP.join(_padded(cells, widths, layout)))
    lines.append("=" * total)
    for note in layout.notes:
        lines += wrap(note, max(total, _NARROWEST_NOTE))
    return "\n".join(line.rstrip() for line in lines)


def as_markdown(layout: Layout) -> str:
    """A pipe table. It has one header row, so the levels of the columns are joined."""
    levels = [[text for text, span in row for _ in range(span)] for row in layout.header]
    header = [" ".join(filter(None, texts)) for texts in zip(*levels, strict=True)]
    rows = [[_escape_markdown(cell) for cell in row] for row in [header, *layout.body]]
    widths = [max(3, *map(_width, column)) for column in zip(*rows, strict=True)]
    rule = [
        "-" * (width - 1) + ":" if numeric else ":" + "-" * (width - 1)
        for width, numeric in zip(widths, layout.numeric, strict=True)
    ]
    rows.insert(1, rule)
    table = "\n".join(f"| {' | '.join(_padded(row, widths, layout))} |" for row in rows)
    title = [f"**{_escape_markdown(layout.title)}**"] if layout.title else []
    return "\n\n".join([*title, table, *map(_escape_markdown, layout.notes)])


def as_html(layout: Layout) -> str:
    """One `table` element, with the title as its caption and the notes as its footer."""
    sides = ["right" if numeric else "left" for numeric in layout.numeric]
    lines = ['<table class="dataframe">']
    if layout.title:
        lines.append(f"<caption>{html.escape(layout.title)}</caption>")
    lines.append("<thead>")
    for row in layout.header[:-1]:
        lines.append(_html_row([_html_cell("th", text, "center", span) for text, span in row]))
    last = zip(layout.header[-1], sides, strict=True)
    lines += [_html_row([_html_cell("th", text, side) for (text, _), side in last]), "</thead>"]
    lines.append("<tbody>")
    for i, cells in enumerate(layout.body):
        tagged = [
            _html_cell("th" if j < layout.stubs else "td", cell, sides[j])
            for j, cell in enumerate(cells)
        ]
        lines.append(_html_row(tagged, ruled=i in layout.rules))
    lines.append("</tbody>")
    return "\n".join([*lines, *_html_notes(layout), "</table>"])


def with_notes(text: str, layout: Layout, render: Callable[[Layout], str]) -> str:
    """Add the title and the notes to a table that pandas wrote, in the markup of `render`."""
    if render is as_html:
        caption = f"\n<caption>{html.escape(layout.title)}</caption>" if layout.title else ""
        text = text.replace("\n", f"{caption}\n", 1)
        return text.replace("</table>", "\n".join([*_html_notes(layout), "</table>"]))
    if render is as_markdown:
        layout = layout.with_text(_escape_markdown)
    return "\n\n".join(filter(None, [layout.title, text, *layout.notes]))


def column_widths(layout: Layout) -> list[int]:
    """The characters that each column needs, with room for the headings that span it."""
    rows = [*([text for text, _ in row] for row in layout.header[-1:]), *layout.body]
    widths = [max((_width(row[j]) for row in rows), default=0) for j in range(len(layout.numeric))]
    for row in layout.header[:-1]:
        end = 0
        for text, span in row:
            end += span
            room = sum(widths[end - span : end]) + len(_GAP) * (span - 1)
            widths[end - 1] += max(0, _width(text) + 2 - room) if text else 0
    return widths


def wrap(text: str, width: int) -> list[str]:
    """Break a note into lines, keeping names whole."""
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _width(text: str) -> int:
    """Terminal cells: none for a combining mark, two for a wide character."""
    visible = [char for char in text if not unicodedata.combining(char)]
    return len(visible) + sum(unicodedata.east_asian_width(char) in "WF" for char in visible)


def _padded(cells: list[str], widths: list[int], layout: Layout) -> list[str]:
    return [
        " " * (width - _width(cell)) + cell if numeric else cell + " " * (width - _width(cell))
        for cell, width, numeric in zip(cells, widths, layout.numeric, strict=True)
    ]


def _escape_markdown(text: str) -> str:
    text = _MARKDOWN_ENTITY.sub("&amp;", _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text))
    return text.replace("<", "&lt;").replace(">", "&gt;")


def _html_notes(layout: Layout) -> list[str]:
    cells = [_html_cell("td", note, "left", len(layout.numeric)) for note in layout.notes]
    return ["<tfoot>", *(_html_row([cell]) for cell in cells), "</tfoot>"] if cells else []


def _html_cell(tag: str, text: str, side: str, span: int = 1) -> str:
    columns = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{columns} style="text-align: {side}">{html.escape(text)}</{tag}>'


def _html_row(cells: list[str], ruled: bool = False) -> str:
    style = ' style="border-top: 1px solid"' if ruled else ""
    return f"<tr{style}>{''.join(cells)}</tr>"
