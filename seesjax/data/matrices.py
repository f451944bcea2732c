"""Design matrices from formulas. A sum of numeric columns never imports formulaic."""

import contextlib
import hashlib
import pickle
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seesjax.data.columns import is_number, looks_like_number
from seesjax.data.expressions import Memory, compile_expression
from seesjax.data.frame import Frame
from seesjax.data.terms import INTERCEPT, Terms, formulaic_terms, parse
from seesjax.errors import DataError

_MOST_UNDECLARED_LEVELS = 100
_MOST_DECIMAL_LEVELS = 20
_MOST_NUMBERS_AMONG_LABELS = 4


@dataclass(frozen=True)
class BoundFormula:
    """A formula with what it learned from the data: category levels, means, scales, knots.

    Two are equal when they build the same matrix from any data. What was learned takes part,
    because `jit` may hand back any static value that equals the one it was given.
    """

    formula: str
    names: tuple[str, ...]
    """The matrix's columns: the intercept first, then in the order written."""
    categorical: frozenset[str] = frozenset()
    pooled: tuple[tuple[str, str], ...] = ()
    """Each expression in which a row depends on the others, and a digest of what it read."""
    learned: str = field(default="", repr=False)
    """A digest of `memories`, and of the levels in `spec`."""
    memories: Mapping[str, Memory] = field(default_factory=dict, repr=False, compare=False)
    spec: Any = field(default=None, repr=False, compare=False)
    """formulaic's ModelSpec, or None for a sum of numeric columns."""

    def matrix(self, frame: Frame) -> np.ndarray:
        """The (n, k) float64 design matrix of these rows, coded as when the formula was bound."""
        if self.spec is None:
            matrix = np.empty((frame.n_rows, len(self.names)))
            for j, name in enumerate(self.names):
                matrix[:, j] = 1.0 if name == INTERCEPT else frame.numeric(name)
            return matrix
        table = _table(parse(self.formula), frame, self.categorical)
        self._refuse_other_pools(table)
        self._refuse_unseen_levels(table, frame)
        values = {}
        for text, memory in self.memories.items():
            with _blaming(self.formula, text):
                values[text] = compile_expression(text).evaluate(table, memory)
        with _blaming(self.formula):
            built = self.spec.get_model_matrix(table, context=values)
        matrix = np.array(built[list(self.names)], dtype=np.float64, order="C")
        for name, column in zip(self.names, matrix.T, strict=True):
            undefined = ~np.isfinite(column)
            if undefined.any():
                raise DataError(
                    f"The term {name!r} of the formula {self.formula!r} is NaN or infinite in "
                    f"{frame.where(undefined)}. Look for a logarithm or root of a number that is "
                    "not positive, or a division by zero."
                )
        return matrix

    def _refuse_other_pools(self, table: pd.DataFrame) -> None:
        for text, digest in self.pooled:
            if _digest(table, _columns_of(text)) != digest:
                raise DataError(
                    f"The term {text!r} makes each row depend on the others, so it has no value "
                    "for data other than those it was estimated on. Store it as a column of "
                    "the data first, or write it with center(), scale() or C()."
                )

    def _refuse_unseen_levels(self, table: pd.DataFrame, frame: Frame) -> None:
        for factor, state in self.spec.factor_contrasts.items():
            text = factor.expr
            uses = compile_expression(text).uses if text in self.memories else [(text, True)]
            for name in (name for name, coded in uses if coded):
                unseen = ~table[name].isin(state.levels).to_numpy()
                if unseen.any():
                    level = table[name][unseen].tolist()[0]
                    raise DataError(
                        f"Column {name!r} has the level {level!r} in {frame.where(unseen)}, which "
                        f"the model has not seen. Its levels are {pd.Index(state.levels).tolist()}."
                    )


def formula_names(formula: str, intercept: bool) -> tuple[str, ...]:
    """The design matrix's names, supposing that each term is one numeric column."""
    terms = parse(formula)
    return (INTERCEPT, *terms.labels) if intercept and terms.intercept else terms.labels


def bind_formula(formula: str, frame: Frame, intercept: bool) -> BoundFormula:
    """Learn a formula's levels and transforms from the data."""
    terms = parse(formula)
    categorical = _categorical(terms, frame)
    if terms.plain and not categorical:
        return BoundFormula(formula, formula_names(formula, intercept))
    for name in terms.columns:
        if name in categorical:
            _refuse_false_categories(frame, name, name in terms.coded)

    table = _table(terms, frame, categorical)
    values, memories, pooled = {}, {}, []
    for text in terms.expressions:
        expression = compile_expression(text)
        with _blaming(formula, text):
            values[text], memories[text] = expression.learn(table)
            if not expression.is_row_wise(table, memories[text]):
                pooled.append((text, _digest(table, _columns_of(text))))
    with _blaming(formula):
        unbound = _unbound_spec(formula, constant=terms.intercept or not intercept)
        spec = unbound.get_model_matrix(table, context=values).model_spec
    names = tuple(name for name in spec.column_names if intercept or name != INTERCEPT)
    levels = [list(state.levels) for state in spec.factor_contrasts.values()]
    learned = hashlib.sha256(pickle.dumps((repr(levels), memories))).hexdigest()
    return BoundFormula(formula, names, categorical, tuple(pooled), learned, memories, spec)


def digest_of_inputs(formula: str, frame: Frame) -> str:
    """Text that changes whenever the columns that a formula reads do."""
    terms = parse(formula)
    return _digest(_table(terms, frame, _categorical(terms, frame)), terms.columns)


def _unbound_spec(formula: str, constant: bool) -> Any:
    """formulaic codes the categories and the products, and looks up what we have evaluated."""
    from formulaic import Formula, ModelSpec
    from formulaic.parser.types import Factor, Term

    def looked_up(factor: Any) -> Any:
        computed = factor.eval_method.value == "python"
        return Factor(factor.expr, eval_method="lookup") if computed else factor

    terms = [Term(map(looked_up, term.factors)) for term in formulaic_terms(formula)[1]]
    ordered = Formula(["1", *terms] if constant else terms, _ordering="none")
    return ModelSpec(formula=ordered, na_action="ignore")


def _categorical(terms: Terms, frame: Frame) -> frozenset[str]:
    return frozenset(name for name in terms.columns if not frame.has_numbers(name))


def _table(terms: Terms, frame: Frame, categorical: frozenset[str]) -> pd.DataFrame:
    """The checked columns, in types that do not depend on how the user stored them."""
    columns = {}
    for name in terms.columns:
        if name in categorical:
            columns[name] = frame.categorical(name)
            continue
        values = frame.numeric(name)
        whole = name in terms.coded and np.array_equal(values, np.rint(values))
        columns[name] = values.astype(np.int64) if whole else values
    return pd.DataFrame(columns, index=pd.RangeIndex(frame.n_rows))


def _columns_of(expression: str) -> list[str]:
    return [name for name, _ in compile_expression(expression).uses]


def _digest(table: pd.DataFrame, names: Iterable[str]) -> str:
    digest = hashlib.sha256(str(len(table)).encode())
    for name in names:
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(repr(column.cat.categories.tolist()).encode())
            column = column.cat.codes
        digest.update(column.to_numpy().tobytes())
    return digest.hexdigest()


@contextlib.contextmanager
def _blaming(formula: str, term: str = "") -> Iterator[None]:
    """Turn any failure of the user's code, or of formulaic, into an error that names it."""
    from formulaic.errors import DataMismatchWarning

    subject = f"the term {term!r} of the formula" if term else "the formula"
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic would only warn of an unknown level, and code it as the reference level.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except Exception as error:
            reason = " ".join(str(error).partition(". They")[0].split())
            advice = " For a power, write ** in place of ^." if "^" in term else ""
            raise DataError(
                f"Cannot evaluate {subject} {formula!r} on these data: {reason}{advice}"
            ) from None


def _refuse_false_categories(frame: Frame, name: str, coded: bool) -> None:
    """Stop a column of measurements that arrived as text, or with labels, from becoming dummies."""
    levels = frame.categorical(name).categories.tolist()
    numbers = [level for level in levels if looks_like_number(level)]
    labels = [level for level in levels if not looks_like_number(level)]
    quoted = name if name.isidentifier() else f"`{name}`"
    advice = f" If its values are categories, write C({quoted}) in the formula."
    if coded or frame.has_categories(name):
        decimals = [x for x in numbers if not is_number(x) and {".", ","} & set(str(x))]
        if len(decimals) > _MOST_DECIMAL_LEVELS:
            raise frame.not_numbers(name)
        if not coded and labels and len(numbers) > max(len(labels), _MOST_NUMBERS_AMONG_LABELS):
            raise DataError(
                f"Column {name!r} is a category that mixes {len(numbers)} numbers with labels "
                f"such as {labels[0]!r}, and each would get a dummy. If it is a measurement, "
                "set the labelled values to NaN and convert it with pandas.to_numeric. Stata's "
                f"value labels do this, unless read with convert_categoricals=False.{advice}"
            )
    elif len(numbers) >= len(labels) or not all(isinstance(x, str | bytes) for x in labels):
        raise frame.not_numbers(name, advice)
    elif len(levels) > _MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(levels)} distinct values, such as {levels[0]!r}, "
            f"and each would get a dummy. If they are measurements, convert them.{advice}"
        )
