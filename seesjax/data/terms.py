"""What a formula says, before any data: its terms and the columns that they read."""

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from seesjax.errors import ModelError

INTERCEPT = "Intercept"

_PLAIN_TERM = re.compile(r"\s*(?:\+\s*([^\W\d]\w*|`[^`:\\]+`|[01])|-\s*(1))\s*")
_STRING_OR_BACKTICKED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")
# Names that stand in an expression without being called, and yet are not data.
_MODULES_AND_CONTRASTS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NOT_COLUMNS = _MODULES_AND_CONTRASTS | {"bool", "float", "int", "str"}


@dataclass(frozen=True)
class Terms:
    """A parsed formula."""

    intercept: bool
    labels: tuple[str, ...]
    """The other terms, in the order written."""
    columns: tuple[str, ...]
    coded: frozenset[str] = frozenset()
    """The columns that appear only inside `C(...)`."""
    plain: bool = True
    """Whether the formula is a sum of columns, which needs no formulaic if they are numbers."""


def parse(formula: str) -> Terms:
    """Parse the right-hand side of a formula, or raise `ModelError`."""
    if not isinstance(formula, str):
        raise ModelError(f"A formula is a string such as 'pop + urban', not {formula!r}.")
    return _parse(formula)


def formulaic_terms(formula: str) -> tuple[bool, list[Any]]:
    """Whether the formula has an intercept, and its other terms as formulaic objects."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula.strip() or "1", _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise ModelError(f"Cannot read the formula {formula!r}: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ModelError(f"The formula {formula!r} must list covariates alone, with no ~ or |.")
    others = [term for term in parsed if term.degree > 0]
    return len(others) < len(parsed), others


def columns_in(factor: Any) -> list[tuple[str, bool]]:
    """The columns that a formulaic factor reads, each with whether it is the subject of C()."""
    method = factor.eval_method.value
    if method != "python":
        return [(factor.expr, False)] if method == "lookup" else []
    as_python = _STRING_OR_BACKTICKED.sub(
        lambda match: match[0] if match[1] is None else f"Q({match[1]!r})", factor.expr
    )
    return list(_columns_under(ast.parse(as_python.strip(), mode="eval"), coded=False))


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Terms:
    terms = _parse_sum(formula) or _parse_with_formulaic(formula)
    if INTERCEPT in terms.columns:
        raise ModelError(
            f"The formula {formula!r} names a column {INTERCEPT!r}, which is reserved for the "
            "constant. Leave it out, or rename it."
        )
    return terms


def _parse_sum(formula: str) -> Terms | None:
    text = formula.strip() or "1"
    text = text if text.startswith("-") else f"+{text}"
    if _PLAIN_TERM.sub("", text):
        return None
    intercept, names = True, []
    for added, removed in _PLAIN_TERM.findall(text):
        if removed or added in ("0", "1"):
            intercept = added == "1"
        else:
            names.append(added.strip("`"))
    columns = tuple(dict.fromkeys(names))
    return Terms(intercept, columns, columns)


def _parse_with_formulaic(formula: str) -> Terms:
    intercept, terms = formulaic_terms(formula)
    uses = [use for term in terms for factor in term.factors for use in columns_in(factor)]
    columns = tuple(dict.fromkeys(name for name, _ in uses))
    labels = tuple(
        ":".join(factor.expr for factor in term.factors if factor.eval_method.value != "literal")
        for term in terms
    )
    coded = frozenset(columns) - {name for name, is_coded in uses if not is_coded}
    return Terms(intercept, labels, columns, coded, plain=False)


def _columns_under(node: ast.AST, coded: bool) -> Iterator[tuple[str, bool]]:
    match node:
        case ast.Name(id=name):
            if name not in _NOT_COLUMNS:
                yield name, coded
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield name, coded
        case ast.Call(func=ast.Name(id=function), args=arguments, keywords=keywords):
            for argument in (*arguments, *keywords):
                yield from _columns_under(argument, coded=function == "C")
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _columns_under(child, coded=False)
