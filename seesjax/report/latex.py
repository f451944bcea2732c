"""A layout as LaTeX that needs the booktabs package and nothing else."""

import re
import unicodedata

from seesjax.report.layout import Heading, Layout
from seesjax.report.markup import column_widths, wrap

_NARROWEST_NOTE = 48
_NUMBER = re.compile(r"(\(?)(-?\d+(?:\.\d+)?)(?:e([-+]\d+))?(\)?)")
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


def as_latex(layout: Layout, caption: str | None = None, label: str | None = None) -> str:
    """A `tabular`, inside a floating `table` if there is a caption or a label."""
    floating = caption is not None or label is not None
    sides = "".join("r" if numeric else "l" for numeric in layout.numeric)
    lines = [rf"\begin{{tabular}}{{{sides}}}"]
    if not floating:
        lines += _paragraph(layout, layout.title, "")
    lines.append(r"\toprule")
    for row in layout.header[:-1]:
        lines += _spanning(row)
    lines += [_row([escape(text) for text, _ in layout.header[-1]]), r"\midrule"]
    for i, cells in enumerate(layout.body):
        if i in layout.rules:
            lines.append(r"\midrule")
        labels, values = cells[: layout.stubs], cells[layout.stubs :]
        lines.append(_row([*map(escape, labels), *map(_value, values)]))
    lines.append(r"\bottomrule")
    for note in layout.notes:
        lines += _paragraph(layout, note, r"\footnotesize ")
    lines.append(r"\end{tabular}")
    if floating:
        heading = rf"\caption{{{escape(layout.title if caption is None else caption)}}}"
        anchor = [] if label is None else [rf"\label{{{label}}}"]
        lines = [r"\begin{table}", r"\centering", heading, *anchor, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def escape(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = unicodedata.normalize("NFC", text).translate(_ESCAPES)
    text = _ACCENTED.sub(lambda m: rf"$\{_ACCENTS[m[3]]}{{{m[1] or m[2]}}}$", text)
    return re.sub(r"-(?=-)", "-{}", text)


def _value(cell: str) -> str:
    """Numbers get a true minus sign and a power of ten."""
    number = _NUMBER.fullmatch(cell)
    if number is None or not ("-" in cell or number[3]):
        return escape(cell)
    power = rf"\times10^{{{int(number[3])}}}" if number[3] else ""
    return f"${number[1]}{number[2]}{power}{number[4]}$"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _spanning(row: list[Heading]) -> list[str]:
    cells, rules, end = [], [], 0
    for text, span in row:
        end += span
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(text)}}}" if text or span > 1 else "")
        if text:
            rules.append(rf"\cmidrule(lr){{{end - span + 1}-{end}}}")
    return [_row(cells), " ".join(rules)]


def _paragraph(layout: Layout, text: str, size: str) -> list[str]:
    """Text across all columns, broken by hand so that it does not stretch the last one."""
    widths = column_widths(layout)
    return [
        _row([rf"\multicolumn{{{len(widths)}}}{{l}}{{{size}{escape(line)}}}"])
        for line in wrap(text, max(sum(widths) + 2 * len(widths), _NARROWEST_NOTE))
    ]
