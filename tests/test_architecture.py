"""Imports point one way, and importing changes one setting."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "seesjax"
ENGINE = {"solvers", "sieves", "core", "problems", "estimators", "inference", "estimation"}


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


def test_imports_follow_the_documented_layers():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    layers = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    inner = {(part, module.split(".")[1]) for part, module in imports() if "seesjax." in module}
    inner = {(part, target) for part, target in inner if part != target and part[0] != "_"}
    assert not {pair for pair in inner if layers[pair[0]] < layers[pair[1]] or pair[::-1] in inner}
    assert (
        not {(part, "models") for part in ENGINE} & inner and ("models", "estimators") not in inner
    )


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
