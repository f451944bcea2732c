"""What MkDocs adds to the plain pages: the README, the notebooks, the reference and MathML."""

import html
import importlib
import inspect
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# The page of the reference for each part of the package. Whatever is left goes under "results".
PAGES = {
    "models": "models",
    "sieves": "sieves",
    "datasets": "datasets",
    "estimators": "estimators",
    "model": "interface",
    "data": "interface",
}
EXPLAINED_ELSEWHERE = ("Model", "Table", "Theta")


def public_names():
    """For each page of the reference, the public names on it and their values."""
    pages = {}
    for module in "seesjax", "seesjax.models", "seesjax.sieves", "seesjax.datasets":
        imported = importlib.import_module(module)
        for name in imported.__all__:
            value = getattr(imported, name)
            if not inspect.ismodule(value):
                other = "results" if inspect.isclass(value) else "functions"
                page = PAGES.get(module.partition(".")[2] or value.__module__.split(".")[1], other)
                public = f"{module.replace('seesjax', 'sj')}.{name}"
                pages.setdefault(page, {})[public] = value
    return pages


def on_config(config):
    (section,) = (each for each in config.nav if "Notebooks" in each)
    section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    for path in NOTEBOOKS:
        pages[f"notebooks/{path.stem}.md"] = _notebook(path)
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, page, config, files):
    name = page.file.src_uri
    folder = posixpath.dirname(name)
    source = folder if page.file.generated_by else posixpath.join("docs", folder)

    def link(match):
        """A link between files of the repository, as one between pages of the site."""
        target = posixpath.normpath(posixpath.join(source, match[2]))
        if target == "notebooks":
            target = f"notebooks/{NOTEBOOKS[0].name}"
        if target.startswith("notebooks/") and not match[1].startswith("[Download"):
            target = target.replace(".ipynb", ".md")
        elif not target.startswith(("docs/", "notebooks/", "README.md")):
            return match[1][1:-1]
        target = "index.md" if target == "README.md" else target.removeprefix("docs/")
        return f"{match[1]}({posixpath.relpath(target, folder or '.')}{match[3]})"

    if folder == "reference":
        markdown += _reference(Path(name).stem)
    parts = re.split(r"(?ms)^(```.*?^```)", re.sub(r"(?m)^```python .*", "```python", markdown))
    parts[::2] = [re.sub(r"(\[[^][]*\])\(([\w./-]+)(#[^)]*|)\)", link, x) for x in parts[::2]]
    return "".join(parts)


def on_page_content(content, **_):
    """Equations become MathML, which a browser draws with no script and no network."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content)


def _reference(page):
    entries = []
    if page == "extend":
        # Constants are among these names, and only the source says where a constant comes from.
        for name in importlib.import_module("seesjax.extend").__all__:
            options = {"heading": f"sj.extend.{name}", "toc_label": name}
            options |= {"members": False} if name in EXPLAINED_ELSEWHERE else {}
            entries.append(f"::: seesjax.extend.{name}\n    options: {json.dumps(options)}")
    for public, value in public_names().get(page, {}).items():
        options = {"heading": public, "toc_label": public, "inherited_members": page == "results"}
        if inspect.isclass(value) and page in ("models", "estimators", "sieves"):
            # What a class overrides is explained once, with its base.
            options["filters"] = ["!^_", *(f"!^{name}$" for name in dir(value.__mro__[1]))]
        entries.append(
            f"::: {value.__module__}.{value.__name__}\n    options: {json.dumps(options)}"
        )
    return "\n\n".join(["", *entries])


def _notebook(path):
    texts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        texts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
    return "\n\n".join([*texts, f"[Download this notebook]({path.name}) to run it."])
