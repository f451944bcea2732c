"""What a formula says, before any data: its terms and the columns that they read."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from seesjax.data.expressions import compile_expression
from seesjax.errors import ModelError

INTERCEPT = "Intercept"
"""The name of a formula's constant term."""

_PLAIN_TERM = re.compile(r"\s*(?:\+\s*([^\W\d]\w*|`[^`:\\]+`|[01])|-\s*(1))\s*")


@dataclass(frozen=True)
class Terms:
    """A parsed formula."""

    intercept: bool
    labels: tuple[str, ...]
    """The other terms, in the order written."""
    columns: tuple[str, ...]
    coded: frozenset[str] = frozenset()
    """The columns that appear only inside `C(...)`."""
    expressions: tuple[str, ...] = ()
    """The factors that are Python code."""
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


def idle_powers(formula: str) -> Iterator[tuple[str, str]]:
    """Each single term that is raised to a power, which formula algebra ignores, and the power."""
    if "^" not in formula and "**" not in formula:
        return
    from formulaic.parser.algos.tokenize import tokenize

    operands: list[list[Any]] = [[]]
    last: list[Any] = []
    for token, following in itertools.pairwise(tokenize(formula)):
        if token.token in ("^", "**"):
            if not any(each.kind.value == "operator" and each.token != ":" for each in last):
                base = "".join(map(_as_python, last))
                yield base if len(last) == 1 else f"({base.replace(':', '*')})", following.token
        elif token.token == "(":
            operands.append([])
        else:
            last = operands.pop() if token.token == ")" else [token]
            operands[-1] += last


def _as_python(token: Any) -> str:
    if token.kind.value == "name" and not token.token.isidentifier():
        return f"`{token.token}`"
    return token.token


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
    factors = {each.expr: each.eval_method.value for term in terms for each in term.factors}
    uses: list[tuple[str, bool]] = []
    for text, method in factors.items():
        if method != "literal":
            uses += compile_expression(text).uses if method == "python" else [(text, False)]
    columns = tuple(dict.fromkeys(name for name, _ in uses))
    labels = tuple(
        ":".join(factor.expr for factor in term.factors if factor.eval_method.value != "literal")
        for term in terms
    )
    coded = frozenset(columns) - {name for name, is_coded in uses if not is_coded}
    expressions = tuple(text for text, method in factors.items() if method == "python")
    return Terms(intercept, labels, columns, coded, expressions, plain=False)
