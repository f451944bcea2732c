"""The Python inside a formula, evaluated so that new rows meet what the first rows taught it.

Each stateful call keeps its own state, and each statistic of the sample, such as `pop.mean()`,
keeps its first value. What still depends on other rows, such as a rank, is found by trial.
"""

import ast
import functools
import re
from collections.abc import Callable, Iterator
from numbers import Number
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Memory = dict[tuple[str, int], Any]
"""What one expression has learned, by the kind of lesson and the number of its node."""

_STRING_OR_BACKTICKED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")
_MODULES = {"np", "contr"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_TYPES = {"bool", "float", "int", "str"}
_ROWS_TRIED = 6


class Expression(NamedTuple):
    """Compiled code, and each column that it reads, with whether that is the subject of C()."""

    code: CodeType
    uses: tuple[tuple[str, bool], ...]

    def learn(self, table: pd.DataFrame) -> tuple[Any, Memory]:
        """Its value on the first rows that it meets, and what it learned from them."""
        memory: Memory = {}
        return self._run(table, memory, learning=True), memory

    def evaluate(self, table: pd.DataFrame, memory: Memory) -> Any:
        """Its value on any rows."""
        return self._run(table, memory, learning=False)

    def is_row_wise(self, table: pd.DataFrame, memory: Memory) -> bool:
        """Whether rows keep their values when they stand alone, or among other rows."""
        table = table[list(dict(self.uses))]
        whole = _as_array(self.evaluate(table, memory))
        for rows in _trials(table, whole):
            try:
                part = _as_array(self.evaluate(_take(table, rows), memory))
                if part.shape != whole[rows].shape or not _agree(part, whole[rows]):
                    return False
            except Exception:  # The user's code may fail in any way without the other rows.
                return False
        return True

    def _run(self, table: pd.DataFrame, memory: Memory, learning: bool) -> Any:
        from formulaic.transforms import TRANSFORMS

        def keep(node: int, compute: Callable[[], Any]) -> Any:
            if ("statistic", node) in memory:
                return memory["statistic", node]
            value = compute()
            if learning and _is_statistic(value, len(table)):
                memory["statistic", node] = value
            return value

        def call(node: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                kwargs["_state"] = memory.setdefault(("state", node), {})
            return function(*args, **kwargs)

        hooks = {"_column": table.__getitem__, "_keep": keep, "_call": call}
        with np.errstate(all="ignore"):
            return eval(self.code, TRANSFORMS | hooks)


@functools.lru_cache(maxsize=256)
def compile_expression(text: str) -> Expression:
    """Read one factor of a formula, such as "np.log(`retail sales`)"."""
    python = _STRING_OR_BACKTICKED.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", text)
    rewriter = _Rewriter()
    tree = ast.fix_missing_locations(rewriter.visit(ast.parse(python.strip(), mode="eval")))
    return Expression(compile(tree, "<formula>", "eval"), tuple(rewriter.uses))


class _Rewriter(ast.NodeTransformer):
    """Tell columns from functions by where they stand, so that a column may have any name."""

    def __init__(self) -> None:
        self.uses: list[tuple[str, bool]] = []
        self._nodes = 0

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._argument(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.value = self._argument(node.value, reserved=_MODULES)
        return self._kept(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return self._kept(self.generic_visit(node))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if _column_in(node) is not None:
            return self._argument(node)
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        arguments = [
            self._argument(each, _reserved(name, position), coded=name == "C")
            for position, each in enumerate(node.args)
        ]
        for each in node.keywords:
            each.value = self._argument(each.value, _reserved(name, each.arg))
        hook = ast.Name("_call", ast.Load())
        return self._kept(ast.Call(hook, [self._number(), function, *arguments], node.keywords))

    def _argument(self, node: ast.expr, reserved: Any = (), coded: bool = False) -> ast.expr:
        if isinstance(node, ast.Name) and node.id in reserved:
            return node
        if (name := _column_in(node)) is None:
            return self.visit(node)
        self.uses.append((name, coded))
        return ast.Call(ast.Name("_column", ast.Load()), [ast.Constant(name)], [])

    def _kept(self, node: Any) -> ast.expr:
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.Call(ast.Name("_keep", ast.Load()), [self._number(), later], [])

    def _number(self) -> ast.Constant:
        self._nodes += 1
        return ast.Constant(self._nodes)


def _column_in(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(quoted))]):
            return quoted
    return None


def _reserved(function: str, argument: int | str | None) -> set[str]:
    """The names that are not columns when they stand as this argument."""
    if function == "C" and argument in (1, "contrasts"):
        return _CONTRASTS
    converts = function in ("astype", "map", "apply") or argument == "dtype"
    return _TYPES if converts or (function in ("array", "asarray") and argument == 1) else set()


def _is_statistic(value: Any, n_rows: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical):
        return value.shape[:1] != (n_rows,)
    return isinstance(value, Number | np.generic | str)


def _trials(table: pd.DataFrame, values: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of rows: a shuffled half, the rest, and single rows that include every extreme."""
    order = np.random.default_rng(0).permutation(len(table))
    yield from (half for half in np.array_split(order, 2) if len(half))
    alone = set(order[:_ROWS_TRIED])
    for column in *(table[name] for name in table), values.reshape(len(table), -1)[:, 0]:
        codes = pd.factorize(column, sort=True)[0] if column.dtype.kind not in "biuf" else column
        alone |= {np.argmin(codes), np.argmax(codes)}
    yield from (np.array([row]) for row in alone)


def _take(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """These rows, as they would be read from a table that had no others."""
    part = table.iloc[rows].reset_index(drop=True)
    for name in part.select_dtypes("category"):
        part[name] = part[name].cat.remove_unused_categories()
    return part


def _as_array(value: Any) -> np.ndarray:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([x for key, x in value.items() if not str(key).startswith("__")])
    return np.asarray(value)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-12, atol=1e-12 * np.abs(second).max())
    return np.array_equal(first, second)
