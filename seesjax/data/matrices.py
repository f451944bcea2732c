"""Design matrices from formulas. A sum of numeric columns never imports formulaic."""

import pickle
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seesjax.data.columns import is_number, looks_like_number
from seesjax.data.frame import Frame
from seesjax.data.terms import INTERCEPT, Terms, columns_in, formulaic_terms, parse
from seesjax.errors import DataError

_MOST_UNDECLARED_LEVELS = 100
_MOST_DECIMAL_LEVELS = 20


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
    learned: bytes = field(default=b"", repr=False)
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
        _refuse_unseen_levels(self.spec, table, frame)
        built = _materialise(self.spec, table, self.formula)
        matrix = np.array(built[list(self.names)], dtype=np.float64, order="C")
        for name, values in zip(self.names, matrix.T, strict=True):
            undefined = ~np.isfinite(values)
            if undefined.any():
                raise DataError(
                    f"The term {name!r} of the formula {self.formula!r} is NaN or infinite in "
                    f"{frame.where(undefined)}. Look for a logarithm or root of a number that is "
                    "not positive, or a division by zero."
                )
        return matrix


def formula_columns(formula: str) -> tuple[str, ...]:
    """The data columns that a formula reads, in the order written."""
    return parse(formula).columns


def formula_names(formula: str, intercept: bool) -> tuple[str, ...]:
    """The design matrix's names, supposing that each term is one numeric column."""
    terms = parse(formula)
    return (INTERCEPT, *terms.labels) if intercept and terms.intercept else terms.labels


def bind_formula(formula: str, frame: Frame, intercept: bool) -> BoundFormula:
    """Learn a formula's levels and transforms from the data.

    With `intercept=True` there is an intercept unless the formula removes it. With False the
    model has its constant elsewhere, so there is none, and yet categories lose their first level.
    """
    terms = parse(formula)
    categorical = frozenset(name for name in terms.columns if not frame.has_numbers(name))
    if terms.plain and not categorical:
        return BoundFormula(formula, formula_names(formula, intercept))
    for name in terms.columns:
        if name in categorical:
            _refuse_false_categories(frame, name, name in terms.coded or frame.has_categories(name))

    from formulaic import Formula, ModelSpec

    constant = ["1"] if terms.intercept or not intercept else []
    ordered = Formula([*constant, *formulaic_terms(formula)[1]], _ordering="none")
    unbound = ModelSpec(formula=ordered, na_action="ignore")
    spec = _materialise(unbound, _table(terms, frame, categorical), formula).model_spec
    names = tuple(name for name in spec.column_names if intercept or name != INTERCEPT)
    levels = [list(state.levels) for state in spec.factor_contrasts.values()]
    learned = pickle.dumps((repr(levels), sorted(spec.transform_state.items())))
    return BoundFormula(formula, names, categorical, learned, spec)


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


def _materialise(spec: Any, table: pd.DataFrame, formula: str) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic would only warn of an unknown level, and code it as the reference level.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return spec.get_model_matrix(table, context={})
        except DataMismatchWarning as warning:
            reason = " ".join(str(warning).partition(". They")[0].split())
        except (FormulaicError, TypeError, ValueError) as error:
            reason = str(error)
    raise DataError(f"Cannot evaluate the formula {formula!r} on these data: {reason}")


def _refuse_false_categories(frame: Frame, name: str, declared: bool) -> None:
    """Stop a column of measurements that arrived as text from becoming dummies."""
    levels = frame.categorical(name).categories.tolist()
    if declared:
        text = [level for level in levels if not is_number(level) and looks_like_number(level)]
        if sum(bool({".", ","} & set(str(level))) for level in text) > _MOST_DECIMAL_LEVELS:
            raise frame.not_numbers(name)
        return
    quoted = name if name.isidentifier() else f"`{name}`"
    advice = f" If its values are categories, write C({quoted}) in the formula."
    if 2 * sum(map(looks_like_number, levels)) >= len(levels):
        raise frame.not_numbers(name, advice)
    if not all(isinstance(level, str | bytes) or is_number(level) for level in levels):
        raise frame.not_numbers(name, advice)
    if len(levels) > _MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {name!r} is text with {len(levels)} distinct values, such as {levels[0]!r}, "
            f"and each would get a dummy. If they are measurements, convert them.{advice}"
        )


def _refuse_unseen_levels(spec: Any, table: pd.DataFrame, frame: Frame) -> None:
    for factor, state in spec.factor_contrasts.items():
        for name, coded in columns_in(factor):
            if not (coded or name == factor.expr):
                continue
            unseen = ~table[name].isin(state.levels).to_numpy()
            if unseen.any():
                level = table[name][unseen].tolist()[0]
                raise DataError(
                    f"Column {name!r} has the level {level!r} in {frame.where(unseen)}, which the "
                    f"model has not seen. Its levels are {pd.Index(state.levels).tolist()}."
                )
