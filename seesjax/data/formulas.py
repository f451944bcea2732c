"""A formula as a field of a model, and how a model finds, binds and reads its formulas."""

import dataclasses
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from seesjax.data.frame import Frame
from seesjax.data.matrices import BoundFormula, bind_formula, formula_names
from seesjax.data.terms import parse
from seesjax.errors import ModelError

_Tree = TypeVar("_Tree")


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
        return dataclasses.replace(self, _bound=bind_formula(self.text, frame, self.intercept))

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


def _is_formula(value: Any) -> bool:
    return isinstance(value, Formula)
