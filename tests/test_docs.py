"""Run the Python blocks of each page in order, and build the site.

A block fenced `python real-data` runs when the real data sets are at hand, and finds each of their
files and folders by its bare name. One fenced `python no-run` needs a cluster, and is only parsed.
A block fenced `text` that follows one is its output. `--rewrite-docs` brings those up to date.
"""

import ast
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import seesjax as sj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


BLOCK = re.compile(r"^```python ?([^\n]*)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def blocks(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


def words_and_numbers(output):
    # Rounding decides which parameter is furthest from the exact estimate, and how wide a rule is.
    text = re.sub(r"at most, in .*?(?= Standard errors|$)|[-=]{3,}", "", " ".join(output.split()))
    return NUMBER.sub("", text).split(), [float(x.replace(",", "")) for x in NUMBER.findall(text)]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys, pytestconfig):
    matplotlib.use("Agg")
    if data := os.environ.get("SEESJAX_DATA"):
        paths = [*Path(data).resolve().glob("*/*"), *Path(data).resolve().glob("*")]
        for name, path in {path.name: path for path in paths}.items():
            (tmp_path / name).symlink_to(path)
    runs = {"": True, "real-data": bool(data), "no-run": False}
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        marker, code, shown = block.groups()
        tree = ast.parse(code, page.name)
        if not runs[marker]:
            continue
        exec(compile(tree, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown is not None and pytestconfig.getoption("rewrite_docs"):
            fresh = f"```python{marker and ' '}{marker}\n{code}```\n\n```text\n{printed}```"
            page.write_text(page.read_text("utf-8").replace(block[0], fresh), "utf-8")
        elif shown is not None:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
            assert words == expected[0]
            assert numbers == pytest.approx(expected[1], rel=0.01, abs=0.002)


@by_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_site_builds_and_its_reference_explains_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    reference = re.findall(r"<h2 [^>]*>\s*(?:<[^>]*>)*([\w.]+)", pages)
    for module in sj, sj.models, sj.sieves, sj.datasets, sj.extend:
        prefix = module.__name__.replace("seesjax", "sj")
        for name, value in ((name, getattr(module, name)) for name in module.__all__):
            assert inspect.ismodule(value) or f"{prefix}.{name}" in reference, name
            assert value.__doc__, name
    assert not re.findall(r'id="[\w.]+\.(attempts|fallbacks|defines)"', pages)
    assert "<math" in (tmp_path / "static-models.html").read_text("utf-8")


def test_every_status_is_explained():
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert not [status for status in sj.Status if f"`{status.name}`" not in statuses]
