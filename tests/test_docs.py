"""Run the Python blocks of each page in order. A block fenced `python no-run` is only parsed."""

import ast
import re
from pathlib import Path

import matplotlib
import pytest

import seesjax as sj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```py(?:thon)?( no-run)?\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for skipped, code in blocks(page):
        tree = ast.parse(code, page.name)
        if not skipped:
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


def test_the_reference_lists_every_public_name_and_status():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [name for each in (sj, sj.models, sj.sieves, sj.datasets) for name in each.__all__]
    assert not [name for name in public if not re.search(rf"[`.]{name}\b", reference)]
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert not [status for status in sj.Status if f"`{status.name}`" not in statuses]
