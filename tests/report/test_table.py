import io
import pickle
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from seesjax.io.latex import escape
from seesjax.io.table import Table

NAMES = [
    "log_pop",
    "*50% R&D",
    "[a<b|c]",
    "_Δω_ θ̂₁",
    "<b>&amp;",
    r"\x{y}^2~#$",
    "café--`ok`",
    "αβγδεζηθικλμνξοπρσςτυφχψω",
    "ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ",
]


@pytest.fixture
def awkward():
    values = {"a_b %": np.linspace(-1, 1, len(NAMES)), "tiny": -2.5e-7}
    return Table(values, index=NAMES, title="50% of R&D", notes=["ρ < 1 & ω_1 | x"])


@pytest.fixture
def nested():
    rows = pd.MultiIndex.from_product([[100, 200], ["a", "b"]], names=["n", "parameter"])
    columns = pd.MultiIndex.from_product([["SEES", "MLE"], ["bias", "cover"]])
    values = np.arange(16).reshape(4, 4) / 16
    return Table(values, rows, columns, title="Study", notes=["A note."], formats={"cover": ".0%"})


def test_it_is_a_numeric_frame(nested):
    assert isinstance(nested, pd.DataFrame)
    assert nested.loc[(200, "a"), ("MLE", "bias")] == 10 / 16
    assert nested.groupby("n").mean().to_numpy().sum() == 3.75
    assert pd.concat([nested, nested]).shape == (8, 4)


def test_derived_and_pickled_tables_print_the_same_way(nested):
    assert str(pickle.loads(pickle.dumps(nested))) == str(nested)
    assert nested["MLE"].loc[200].to_markdown().splitlines() == [
        "**Study**",
        "",
        "| parameter |   bias | cover |",
        "| :-------- | -----: | ----: |",
        "| a         | 0.6250 |   69% |",
        "| b         | 0.8750 |   94% |",
        "",
        "A note.",
    ]


def test_text_groups_rows_and_columns(nested):
    assert str(nested).splitlines() == [
        "Study",
        "============================================",
        "                ---- SEES ---  ---- MLE ----",
        "n    parameter    bias  cover    bias  cover",
        "--------------------------------------------",
        "100  a          0.0000     6%  0.1250    19%",
        "     b          0.2500    31%  0.3750    44%",
        "--------------------------------------------",
        "200  a          0.5000    56%  0.6250    69%",
        "     b          0.7500    81%  0.8750    94%",
        "============================================",
        "A note.",
    ]


def test_every_form_spans_the_column_levels(nested):
    assert "| SEES bias | SEES cover | MLE bias | MLE cover |" in nested.to_markdown()
    spans = ElementTree.fromstring(nested.to_html()).findall("thead/tr/th[@colspan='2']")
    assert [cell.text for cell in spans] == ["SEES", "MLE"]
    latex = nested.to_latex()
    assert r" &  & \multicolumn{2}{c}{SEES} & \multicolumn{2}{c}{MLE} \\" in latex
    assert r"\cmidrule(lr){3-4} \cmidrule(lr){5-6}" in latex
    assert r"100 & a & 0.0000 & 6\% & 0.1250 & 19\% \\" in latex


def test_no_form_needs_tabulate_or_jinja2(nested, monkeypatch):
    monkeypatch.setitem(sys.modules, "tabulate", None)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    for text in [nested.to_markdown(), nested.to_html(), nested.to_latex(), nested._repr_html_()]:
        assert "0.8750" in text


def test_names_stay_text_in_html(awkward):
    tree = ElementTree.fromstring(awkward.to_html())
    assert [cell.text for cell in tree.findall("tbody/tr/th")] == NAMES
    assert tree.findtext("caption") == awkward.title
    assert tree.findtext("tfoot/tr/td") == awkward.notes[0]


def test_names_stay_text_in_markdown(awkward):
    rows = [line for line in awkward.to_markdown().splitlines() if line.startswith("|")]
    cells = [re.split(r"(?<!\\)\|", row)[1:-1] for row in rows]
    assert {len(row) for row in cells} == {3}
    assert [row[0].strip() for row in cells[2:7]] == [
        "log_pop",
        r"\*50% R&D",
        r"\[a&lt;b\|c\]",
        r"\_Δω\_ θ̂₁",
        "&lt;b&gt;&amp;amp;",
    ]


def test_names_stay_text_in_latex(awkward):
    assert [escape(name) for name in NAMES[:4]] == [
        r"log\_pop",
        r"{*}50\% R\&D",
        r"{[}a$<$b$|$c{]}",
        r"\_$\Delta$$\omega$\_ $\hat{\theta}$$_1$",
    ]
    latex = awkward.to_latex()
    assert r"log\_pop & $-1.0000$ & $-2.50\times10^{-7}$ \\" in latex
    assert all(rule in latex for rule in [r"\toprule", r"\midrule", r"\bottomrule"])
    assert latex.replace("é", "e").isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(awkward, nested, tmp_path):
    tables = [awkward.to_latex(), nested.to_latex(label="tab:a_b"), nested.T.to_latex(caption="%")]
    start = [r"\documentclass{article}", r"\usepackage{booktabs}", r"\begin{document}"]
    (tmp_path / "t.tex").write_text("\n".join([*start, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_the_usual_pandas_options_work(nested, tmp_path):
    assert "parameter" not in nested.to_markdown(index=False)
    assert "0.88 " in nested.to_latex(float_format="%.2f")
    assert "0.9<" in nested.to_html(float_format="{:.1f}".format)
    assert 'class="dataframe wide"' in nested.to_html(classes="wide")
    buffer = io.StringIO()
    nested.to_markdown(buffer)
    nested.to_markdown(tmp_path / "t.md")
    assert buffer.getvalue() == (tmp_path / "t.md").read_text("utf-8") == nested.to_markdown()


def test_a_long_table_shows_its_ends_but_exports_every_row():
    table = Table({"x": np.arange(1000), "ok": True})
    assert len(str(table).splitlines()) < 20
    assert "1,000 rows" in str(table) and "999" in table._repr_html_()
    assert len(table.to_markdown().splitlines()) == 1002


def test_empty_tables_print(nested):
    assert "parameter" in str(nested.iloc[:0])
    assert "200" in nested.iloc[:, :0].to_latex()
