"""No option, spreadsheet or console loses what a table says."""

import csv
import inspect
import io
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from seesjax.io.table import Table
from seesjax.results.comparison import _as_in_a_paper

OPTIONS = {
    "columns": (["B_2"], r"& B\_2 \\"),
    "header": (["x_1", "y"], r"& x\_1 & y \\"),
    "index": (False, "\n$-1.5000$ & 2.0000"),
    "na_rep": ("--", "alpha"),
    "formatters": ({"A": "{:.1f}".format}, "$-1.5$ & 2.0000"),
    "float_format": ("%.2f", "(0.25)"),
    "sparsify": (False, "alpha"),
    "index_names": (False, "alpha"),
    "bold_rows": (True, r"\textbf{alpha}"),
    "column_format": ("lcc", r"\begin{tabular}{lcc}"),
    "longtable": (True, r"\endhead"),
    "escape": (False, r"B\_2"),
    "encoding": ("utf-8", "alpha"),
    "decimal": (",", "$-1{,}5000$"),
    "multicolumn": (False, "alpha"),
    "multicolumn_format": ("l", "alpha"),
    "multirow": (True, "alpha"),
    "caption": (("95% intervals", "Short"), r"\caption[Short]{95\% intervals}"),
    "label": ("tab:a_b", r"\label{tab:a_b}"),
    "position": ("h", r"\begin{table}[h]"),
    "labels": ({"alpha": r"$\alpha$"}, r"$\alpha$ & $-1.5000$"),
}
RISKY = ["=1+1", "+x", "-x", "@x", "plain", "-1.5"]


@pytest.fixture
def compared():
    rows = [("alpha", "estimate"), ("alpha", "std_error"), ("", "status")]
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "statistic"])
    values = {"A": [-1.5, 0.25, 0], "B_2": [2, np.nan, 1.0]}
    return Table(values, index, notes=["95% sure of ω."], arrange=_as_in_a_paper)


@pytest.fixture
def risky():
    index = pd.Index(RISKY, name="=name")
    return Table({"=A1": -np.arange(6.0), "text": RISKY}, index)


def test_every_option_of_pandas_is_tried():
    assert set(inspect.signature(pd.DataFrame.to_latex).parameters) - {*OPTIONS} == {"self", "buf"}


@pytest.mark.parametrize("option", OPTIONS)
def test_latex_obeys_an_option_and_keeps_its_marks(compared, option):
    value, expected = OPTIONS[option]
    latex = compared.to_latex(**{option: value})
    for part in expected, r"95\% sure of $\omega$.", "FAILED", r"$\dagger$", "in parentheses":
        assert part in latex


def test_latex_of_your_own_is_kept_only_when_asked(compared):
    renamed = compared.rename(index={"alpha": r"$\alpha_1$"})
    assert r"$\alpha_1$ &" in renamed.to_latex(escape=False)
    assert r"\alpha" not in renamed.to_latex()
    with pytest.raises(ValueError, match="'beta'"):
        compared.to_latex(labels={"beta": "b"})
    with pytest.raises(TypeError, match="captoin"):
        compared.to_latex(captoin="")


def test_options_for_groups_and_gaps():
    rows = pd.MultiIndex.from_product([["n"], ["a", "b"]], names=["size", "name"])
    table = Table([[1, np.nan]] * 2, rows, pd.MultiIndex.from_product([["M"], ["x", "y"]]))
    assert r"n & b & 1 & none \\" in table.to_latex(sparsify=False, na_rep="none")
    assert r"\multicolumn{2}{l}{M}" in table.to_latex(multicolumn_format="l")
    assert r" &  & M &  \\" in table.to_latex(multicolumn=False)
    assert "size" not in table.to_latex(index_names=False) and "M" not in table.to_latex(
        header=False
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_under_every_option(compared, tmp_path):
    tables = [compared.to_latex(**{name: value}) for name, (value, _) in OPTIONS.items()]
    tables += [compared.to_latex(longtable=True, caption="%", label="a", header=False)]
    start = [r"\documentclass{article}", r"\usepackage{booktabs,longtable}", r"\begin{document}"]
    (tmp_path / "t.tex").write_text("\n".join([*start, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_other_forms_keep_their_marks_under_options_that_pandas_carries_out(compared):
    for text in compared.to_html(border=0), compared.to_string(col_space=30):
        assert all(part in text for part in ("FAILED", "2.0000†", "(0.2500)", "95% sure"))


def test_no_name_in_a_csv_is_a_formula(risky):
    header, *rows = csv.reader(io.StringIO(risky.to_csv()))
    assert header == ["'=name", "'=A1", "text"]
    expected = ["'=1+1", "'+x", "'-x", "'@x", "plain", "-1.5"]
    assert [row[0] for row in rows] == [row[2] for row in rows] == expected
    assert rows[1][1] == "-1.0" and risky.index[0] == risky["text"].iloc[0] == "=1+1"
    assert risky.to_csv(columns=["=A1"], index=False).split()[0] == "'=A1"


def test_no_name_in_a_workbook_is_a_formula_but_yours_are_kept(risky, tmp_path):
    risky.to_excel(tmp_path / "a.xlsx")
    assert pd.read_excel(tmp_path / "a.xlsx", index_col=0)["=A1"].index.tolist() == RISKY
    with pd.ExcelWriter(tmp_path / "b.xlsx", engine="openpyxl") as writer:
        pd.DataFrame({"total": ["=SUM(1, 2)"]}).to_excel(writer, startcol=9)
        risky.to_excel(writer)
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "b.xlsx").active for cell in row]
    assert [cell.value for cell in cells if cell.data_type == "f"] == ["=SUM(1, 2)"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_a_console_without_greek_prints_every_form(compared, encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    table = compared.rename(index={"alpha": "θ₁ 店"})
    print(table, table.to_string(), table.to_markdown(), table.to_html(), compared.to_latex())
    text = console.buffer.getvalue().decode(encoding)
    assert "theta1 \\u5e97" in text and "sure of omega." in text and "sure of &#969;." in text
