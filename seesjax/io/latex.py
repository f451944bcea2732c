"""A layout as LaTeX that needs the booktabs package and, unless it is long, nothing else."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from seesjax.io.layout import Heading, Layout
from seesjax.io.markup import column_widths, wrap

_NARROWEST_NOTE = 48
_NOTE_SIZE = r"\footnotesize "
_NUMBER = re.compile(r"(\(?)(-?\d+(?:[.,]\d+)?)(?:e([-+]\d+))?(\)?)")
_MATH = dict(
    zip(
        "αβγδεϵζηθϑικλμµνξπρσςτυφϕχψωΓΔ∆ΘΛΞΠΣΥΦΨΩℓ≤≥≠≈×±·∞∂→†",
        (  # noqa: SIM905
            "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda "
            "mu mu nu xi pi rho sigma varsigma tau upsilon varphi phi chi psi omega Gamma Delta "
            "Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
            "ell leq geq neq approx times pm cdot infty partial rightarrow dagger"
        ).split(),
        strict=True,
    )
)
_ESCAPES = str.maketrans(
    {char: rf"\{char}" for char in "_%&#${}"}
    # After a line break, a bare * or [ would be read as its argument.
    | {char: f"{{{char}}}" for char in "*[]"}
    | {char: f"${char}$" for char in "<>|"}
    | {char: rf"$\{name}$" for char, name in _MATH.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {char: f"$_{digit}$" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {char: f"$^{digit}$" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"−": "$-$", '"': "''", "`": r"\textasciigrave{}"}
)
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}
_ACCENTED = re.compile(rf"(?:\$(\\\w+)\$|([A-Za-z]))([{''.join(_ACCENTS)}])")


@dataclasses.dataclass(frozen=True)
class Latex:
    """The options of `Table.to_latex` that only LaTeX has. None is pandas's word for a default."""

    caption: str | tuple[str, str] | None = None
    label: str | None = None
    labels: Mapping[Any, str] | None = None
    position: str | None = None
    column_format: str | None = None
    longtable: bool | None = None
    bold_rows: bool = False
    escape: bool | None = None
    multicolumn: bool | None = None
    multicolumn_format: str | None = None
    multirow: bool | None = None
    """Changes nothing: a group's label always stands in its first row, with no package."""

    def __call__(self, layout: Layout) -> str:
        names = {text for row in layout.header for text, _ in row}.union(*layout.body)
        if unknown := [name for name in self.labels or {} if str(name) not in names]:
            raise ValueError(f"`labels` names {unknown[0]!r}, which is not in the table.")
        sides = self.column_format or "".join("r" if each else "l" for each in layout.numeric)
        floating = any(each is not None for each in (self.caption, self.label, self.position))
        caption = self._caption(layout)
        title = [] if floating else _paragraph(layout, layout.title, "")
        head, body = self._head(layout), self._body(layout)
        if self.longtable:
            place = f"[{self.position}]" if self.position in ("l", "c", "r") else ""
            top = [_row([" ".join(caption)])] if floating and caption else title
            lines = [*top, *head, r"\endfirsthead", *head, r"\endhead", *body]
            lines = [rf"\begin{{longtable}}{place}{{{sides}}}", *lines, r"\end{longtable}"]
        else:
            lines = [rf"\begin{{tabular}}{{{sides}}}", *title, *head, *body, r"\end{tabular}"]
            if floating:
                place = f"[{self.position}]" if self.position else ""
                lines = [
                    rf"\begin{{table}}{place}",
                    r"\centering",
                    *caption,
                    *lines,
                    r"\end{table}",
                ]
        return "\n".join(lines) + "\n"

    def _caption(self, layout: Layout) -> list[str]:
        given = layout.title if self.caption is None else self.caption
        full, short = (given, "") if isinstance(given, str) else given
        short = f"[{self._text(short)}]" if short else ""
        anchor = [] if self.label is None else [rf"\label{{{self.label}}}"]
        return [rf"\caption{short}{{{self._text(full)}}}", *anchor] if full or anchor else []

    def _head(self, layout: Layout) -> list[str]:
        lines = [r"\toprule"]
        for row in layout.header[:-1]:
            lines += self._spanning(row)
        for row in layout.header[-1:]:
            lines += [_row([self._text(text) for text, _ in row]), r"\midrule"]
        return lines

    def _body(self, layout: Layout) -> list[str]:
        lines = []
        for i, cells in enumerate(layout.body):
            if i in layout.rules:
                lines.append(r"\midrule")
            stubs = [self._text(cell) for cell in cells[: layout.stubs]]
            stubs = [rf"\textbf{{{stub}}}" if stub and self.bold_rows else stub for stub in stubs]
            values = [_number(cell) or self._text(cell) for cell in cells[layout.stubs :]]
            lines.append(_row(stubs + values))
        lines.append(r"\bottomrule")
        return lines + [x for note in layout.notes for x in _paragraph(layout, note, _NOTE_SIZE)]

    def _spanning(self, row: list[Heading]) -> list[str]:
        cells, rules, end, side = [], [], 0, self.multicolumn_format or "c"
        for text, span in row:
            end += span
            if self.multicolumn is False or not (text or span > 1):
                cells += [self._text(text), *[""] * (span - 1)]
            else:
                cells.append(rf"\multicolumn{{{span}}}{{{side}}}{{{self._text(text)}}}")
            if text:
                rules.append(rf"\cmidrule(lr){{{end - span + 1}-{end}}}")
        return [_row(cells), " ".join(rules)]

    def _text(self, text: str) -> str:
        # Even with `escape=False`, a heading such as std_error must not break the document.
        is_latex = self.escape is False and re.search(r"\$.+\$|\\[A-Za-z%&_#$]", text)
        labels = {str(name): label for name, label in (self.labels or {}).items()}
        return labels.get(text, text if is_latex else escape(text))


def escape(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = unicodedata.normalize("NFC", text).translate(_ESCAPES)
    text = _ACCENTED.sub(lambda m: rf"$\{_ACCENTS[m[3]]}{{{m[1] or m[2]}}}$", text)
    return re.sub(r"-(?=-)", "-{}", text)


def _number(cell: str) -> str | None:
    """A number that needs a true minus sign or a power of ten, as mathematics."""
    number = _NUMBER.fullmatch(cell)
    if number is None or not ("-" in cell or number[3]):
        return None
    power = rf"\times10^{{{int(number[3])}}}" if number[3] else ""
    return f"${number[1]}{number[2].replace(',', '{,}')}{power}{number[4]}$"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _paragraph(layout: Layout, text: str, size: str) -> list[str]:
    """Text across all columns, broken by hand so that it does not stretch the last one."""
    widths = column_widths(layout)
    return [
        _row([rf"\multicolumn{{{len(widths)}}}{{l}}{{{size}{escape(line)}}}"])
        for line in wrap(text, max(sum(widths) + 2 * len(widths), _NARROWEST_NOTE))
    ]
