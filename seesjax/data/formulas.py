"""A formula as a field of a model, and how a model finds, binds and reads its formulas."""

import dataclasses
import warnings
import weakref
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from seesjax.data.frame import Frame
from seesjax.data.matrices import BoundFormula, bind_formula, digest_of_inputs, formula_names
from seesjax.data.terms import idle_powers, parse
from seesjax.errors import ModelError

_Tree = TypeVar("_Tree")
_NOTE = "formulas"
_BOUND_BY_HAND: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class Formula(eqx.Module):
    """Covariates written as the right-hand side of a formula, for a field of a model.

    It learns its category levels, means and knots from the first data that the model meets, and
    keeps them. List the field's name in `covariates` to get its design row, and give it as a
    `Parameter`'s `elements` to get its coefficients.

    Args:
        text: Such as "np.log(pop) + region".
        intercept: With True there is one unless the text removes it. With False the model has
            its constant elsewhere, so there is none, and yet categories lose their first level.
    """

    text: str = eqx.field(static=True)
    intercept: bool = eqx.field(static=True, default=True)
    _bound: BoundFormula | None = eqx.field(static=True, default=None, repr=False, kw_only=True)

    def __check_init__(self) -> None:
        parse(self.text)
        for base, power in idle_powers(self.text):
            warnings.warn(
                f"In the formula {self.text!r}, ^ and ** cross terms, so {base} to a power is "
                f"just {base}. For the power, write I({base}**{power}).",
                stacklevel=1,
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The matrix's columns. Until it is bound, each term is taken to be one column."""
        return self._bound.names if self._bound else formula_names(self.text, self.intercept)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it reads, in the order written."""
        return parse(self.text).columns

    def bind(self, frame: Frame) -> Self:
        """Learn levels and transforms from these rows. A bound formula is returned as it is."""
        if self._bound:
            return self
        note = frame.attrs.get(_NOTE)
        bound = note.recall(self, frame) if isinstance(note, _Note) else None
        bound = bound or bind_formula(self.text, frame, self.intercept)
        return dataclasses.replace(self, _bound=bound)

    def matrix(self, frame: Frame) -> np.ndarray:
        """The (n, k) design matrix of these rows, coded as when the formula was bound."""
        if self._bound is None:
            raise ModelError(
                f"The formula {self.text!r} is not bound. A model that writes its own `bind` "
                "must start from `super().bind(frame)`."
            )
        return self._bound.matrix(frame)


def formulas_in(tree: Any) -> list[Formula]:
    """Every formula among a model's fields, at any depth."""
    return [each for each in jax.tree.leaves(tree, is_leaf=_is_formula) if _is_formula(each)]


def bind_formulas(tree: _Tree, frame: Frame) -> _Tree:
    """The same model, with every formula in it bound."""
    if not formulas_in(tree):
        return tree
    return jax.tree.map(lambda x: x.bind(frame) if _is_formula(x) else x, tree, is_leaf=_is_formula)


def bind_once(model: Any, frame: Frame) -> Any:
    """The model bound to these rows, unless it is bound already.

    A formula knows that it is bound, and the library's own `bind` methods only make room for new
    data. One written elsewhere would learn its values again, so what it returns is remembered.
    """
    if id(model) in _BOUND_BY_HAND:
        return model
    bound = model.bind(frame)
    if bound is not model and not type(model).bind.__module__.startswith("seesjax."):
        _BOUND_BY_HAND[id(bound)] = bound
    return bound


def formula_named(model: Any, name: str) -> Formula | None:
    """The formula in the model's field of this name, if it holds one."""
    field = next((each for each in dataclasses.fields(model) if each.name == name), None)
    value = getattr(model if field else type(model), str(name), None)
    if not _is_formula(value):
        return None
    if field is None or field.metadata.get("static"):
        raise ModelError(
            f"{type(model).__name__}.{name} can learn from the data only as a plain field. "
            f"Declare it with its type: `{name}: sj.Formula = ...`."
        )
    return value


def read_covariate(model: Any, name: str, frame: Frame) -> np.ndarray:
    """The matrix of the formula of this name, or else the column."""
    formula = formula_named(model, name)
    return frame.numeric(name) if formula is None else formula.matrix(frame)


def covariate_columns(model: Any) -> list[str]:
    """The data columns behind a model's covariates."""
    plain = [name for name in model.covariates if formula_named(model, name) is None]
    learned = [name for formula in formulas_in(model) for name in formula.columns]
    return list(dict.fromkeys([*plain, *learned]))


def note_formulas(sample: pd.DataFrame, model: Any) -> pd.DataFrame:
    """Mark a sample, so that formulas bind to it as they were bound in the model that drew it."""
    learned = [each for each in formulas_in(model) if each._bound and each._bound.learned]
    if learned:
        note = sample.attrs[_NOTE] = _Note("; ".join(each.text for each in learned))
        note.bindings = {
            (each.text, each.intercept): (digest_of_inputs(each.text, Frame(sample)), each._bound)
            for each in learned
        }
    return sample


class _Note(str):
    """Bindings in a frame's `attrs`. It is text, since pandas copies and saves what is there."""

    bindings: dict[tuple[str, bool], tuple[str, BoundFormula | None]]

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def recall(self, formula: Formula, frame: Frame) -> BoundFormula | None:
        """The formula's binding, unless its columns have been changed since."""
        digest, bound = self.bindings.get((formula.text, formula.intercept), ("", None))
        return bound if bound and digest == digest_of_inputs(formula.text, frame) else None


def _is_formula(value: Any) -> bool:
    return isinstance(value, Formula)
