"""Run the Python blocks of each page in order, and build the site.

A block fenced `python real-data` runs when the real data sets are at hand, and finds each of their
files and folders by its bare name. One fenced `python no-run` needs a cluster, and is only parsed.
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


def blocks(page):
    return re.findall(r"^```py(?:thon)? ?([^\n]*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    if data := os.environ.get("SEESJAX_DATA"):
        paths = [*Path(data).resolve().glob("*/*"), *Path(data).resolve().glob("*")]
        for name, path in {path.name: path for path in paths}.items():
            (tmp_path / name).symlink_to(path)
    runs = {"": True, "real-data": bool(data), "no-run": False}
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for marker, code in blocks(page):
        tree = ast.parse(code, page.name)
        if runs[marker]:
            exec(compile(tree, page.name, "exec"), namespace)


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
    for module in sj, sj.models, sj.sieves, sj.datasets:
        prefix = module.__name__.replace("seesjax", "sj")
        for name, value in ((name, getattr(module, name)) for name in module.__all__):
            assert inspect.ismodule(value) or f"{prefix}.{name}" in reference, name
            assert value.__doc__, name
    assert "<math" in (tmp_path / "static-models.html").read_text("utf-8")


def test_every_status_is_explained():
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert not [status for status in sj.Status if f"`{status.name}`" not in statuses]
