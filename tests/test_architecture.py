"""Imports point one way, and importing changes one setting."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import seesjax as sj

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "seesjax"
ENGINE = {"_jax", "numerics", "sieves", "model", "kinds", "estimators", "fitting"}
VOCABULARY = {"errors", "status", "console", "compat"}
ALLOWED = {
    "_jax": "",
    "data": "",
    "io": "",
    "numerics": "_jax",
    "sieves": "_jax numerics",
    "model": "_jax numerics sieves data",
    "kinds": "_jax numerics sieves model",
    "estimators": "_jax numerics sieves model kinds",
    "fitting": "_jax numerics data model kinds estimators",
    "results": "_jax sieves data io model kinds estimators fitting studies",
    "studies": "_jax sieves data io model kinds estimators fitting",
    "models": "sieves extend datasets",
}


def imports():
    """Each (part of the package, module it imports), leaving out imports for annotations alone."""
    for path in PACKAGE.rglob("*.py"):
        source = re.sub(
            r"^if TYPE_CHECKING:\n(    .*\n|\n)+", "", path.read_text("utf-8"), flags=re.M
        )
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{name.name}") for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((part, name.name) for name in node.names)


def test_each_folder_imports_only_what_is_listed():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(ALLOWED)
    used = {part: set() for part in folders}
    for part, module in imports():
        if part in folders and module.startswith("seesjax."):
            used[part].add(module.split(".")[1])
    public = set(sj.__all__) - folders - {"extend"}
    for part, targets in used.items():
        assert targets - public - VOCABULARY - {part} <= set(ALLOWED[part].split()), part


def test_the_engine_has_no_pandas():
    assert not {part for part, module in imports() if module.startswith("pandas")} & ENGINE


def test_importing_sets_64_bits_and_nothing_else():
    script = """
import gc, os, jax
from jax._src import xla_bridge
settings, environment = dict(jax.config.values), dict(os.environ)
import seesjax
changed = {name for name in settings if jax.config.values[name] != settings[name]}
assert changed == {"jax_enable_x64"}, changed
assert dict(os.environ) == environment and gc.isenabled()
assert not xla_bridge.backends_are_initialized()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
