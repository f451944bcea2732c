"""Units of several unseen types, around any model with a likelihood."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import FiniteModel, Formula, ModelError, Parameter, Status
from seesjax.extend import (
    PERIOD,
    UNIT,
    Data,
    Frame,
    Model,
    Row,
    Theta,
    bind_once,
    count_rows,
    covariate_columns,
    earliest_rows,
    first_rows,
    require_count,
    require_full_rank,
    scalars,
)
from seesjax.models import markov
from seesjax.models.mixture import search
from seesjax.models.mixture.layout import TypeLayout
from seesjax.sieves import PenaltyPoints

_SHARES, _TYPE, _FIRST = "_shares", "true_type", "first period's "
# Of any other method, a mixture has just those that its model has.
_ITS_OWN = ("score_unit", "posterior", "start", "canonical", "relabellings", "review", "state")


class Mixture(Model):
    """Each unit is of one unseen type in all its rows, and each type has its own equilibrium.

    The parameters are `type<k>:<name>` for those that vary, then the rest, then `share<k>:<term>`.
    Types ascend in the first of `varying`, but keep their labels in a bootstrap or a study.
    A simulated sample has the column `true_type`.

    Args:
        model: Any model with a `loglik`.
        varying: The parameters that differ between types.
        unit: The column that says whose each row is.
        types: How many there are.
        shares: A formula for the log-odds of each type against the first. It is read from the
            unit's row with the lowest `period`.
    """

    model: Any
    varying: tuple[str, ...] = eqx.field(static=True)
    unit: str = eqx.field(static=True)
    types: int = eqx.field(static=True)
    shares: Formula

    def __new__(cls, model: Any = None, *args: Any, **kwargs: Any) -> Any:
        """A mixture is of the same kind as its model, so that the engine treats the two alike."""
        if cls is not Mixture:
            return super().__new__(cls)
        if (kind := _kind_for(model)) is None:
            raise TypeError(
                f"Mixture takes a separable, finite or continuous model, not {model!r}."
            )
        return super().__new__(kind)

    def __init__(
        self,
        model: Model,
        varying: str | Sequence[str],
        unit: str,
        types: int = 2,
        shares: str | Formula = "1",
    ) -> None:
        require_count(types, 1, "types")
        if not isinstance(unit, str):
            raise TypeError(f"`unit` must be the name of a column, not {unit!r}.")
        self.model, self.unit, self.types = model, unit, int(types)
        self.varying = (varying,) if isinstance(varying, str) else tuple(varying)
        self.shares = shares if isinstance(shares, Formula) else Formula(shares)
        name = type(model).__name__
        if isinstance(model, Mixture):
            raise ModelError("A mixture of mixtures is one with more types. Raise `types` instead.")
        if not model.defines("loglik"):
            raise ModelError(f"A mixture needs a likelihood, and {name} has no `loglik`.")
        if isinstance(model, FiniteModel) and not model.can_list_states():
            raise ModelError(f"This {name} has too many states for a table of each type.")
        if model.market_column is not None:
            raise ModelError(f"{name} takes whole markets at once, which a mixture cannot do.")
        if model.unit_column not in (None, unit):
            raise ModelError(f"{name} has units in {model.unit_column!r}, so `unit` must be that.")
        if not self._layout.own.size:
            raise ModelError(f"`varying` must name at least one of: {', '.join(model.names)}.")
        if explained := sorted(set(self.shares.columns) & set(model.outcomes)):
            raise ModelError(f"{explained[0]!r} is an outcome, so `shares` may not use it.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self._layout.parameters

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*covariate_columns(self.model), *self.shares.columns]))

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.model.outcomes

    @property
    def unit_column(self) -> str:  # type: ignore[override]
        return self.unit

    @property
    def may_be_missing(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.may_be_missing

    @property
    def draws_whole_lives(self) -> bool:
        return self.model.draws_whole_lives

    def defines(self, method: str) -> bool:
        return super().defines(method) and (method in _ITS_OWN or self.model.defines(method))

    def posterior(self, result: Any, data: Any = None) -> pd.DataFrame:
        """The chance of each type, given a unit's rows in the fitted sample or in `data`."""
        frame = Frame(result.data if data is None else data)
        heads = np.unique(first_rows(frame, self.unit))
        chances = result.derive(_posterior, data, args=(heads,))["estimate"]
        units = pd.Index(np.asarray(frame.categorical(self.unit))[heads], name=self.unit)
        types = [f"type{k + 1}" for k in range(self.types)]
        return pd.DataFrame(np.reshape(chances.array, (-1, self.types)), units, types).sort_index()

    # The economics

    def loglik(self, p: Any, theta: Theta, row: Row) -> Array:
        """One for each type."""
        return self._each(lambda p, theta: self.model.loglik(p, theta, row), p, theta)

    def score_unit(self, total: Array, theta: Theta, row: Row) -> Array:
        return jax.nn.logsumexp(self._joint(total, theta, row))

    def calibrate(self, data: Data, weights: Array) -> Self:
        return self._replace(model=self.model.calibrate(data, weights))

    # Simulation and prediction

    def draw_outcomes(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        type_key, key = jax.random.split(key)
        types = data[_TYPE] if _TYPE in data else self._draw_types(type_key, theta, data)

        def draw(p: Any, theta: Theta) -> Data:
            return self.model.draw_outcomes(key, p, theta, data)

        return _pick(self._each(draw, p, theta, rows=True), types) | {_TYPE: types}

    def draw_next(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        def draw(p: Any, theta: Theta) -> Data:
            return self.model.draw_next(key, p, theta, data)

        return _pick(self._each(draw, p, theta, rows=True), data[_TYPE]) | {_TYPE: data[_TYPE]}

    def draw_first(self, key: Array, n: int, p: Any, theta: Theta) -> Data:
        return self._draw_pooled(self.model.draw_first, key, n, p, theta)

    def longest_panel(self, first: Data | None) -> int | None:
        return self.model.longest_panel(first)

    def predict(self, p: Any, theta: Theta, row: Row) -> Row:
        """The model's predictions, averaged over the types by their shares."""
        names: list[str] = []

        def predict(p: Any, theta: Theta) -> Array:
            values = self.model.predict(p, theta, row)
            names[:] = values
            return jnp.array(list(values.values()), dtype=float)

        means = jnp.exp(self._log_shares(theta, row)) @ self._each(predict, p, theta)
        return dict(zip(names, means, strict=True))

    def average(
        self, mean: Callable[..., Any], p: Any, theta: Theta, data: Data, weights: Array
    ) -> Any:
        """A weighted `mean(p, theta, weights)` over the rows of one type, as one over all types."""
        shares = jnp.exp(jax.vmap(lambda row: self._log_shares(theta, row))(data))
        masses = weights * shares.T / weights.sum()

        def part(number: Array, vector: Array, own: Array) -> Any:
            found = mean(self._of_type(p, number, False), Theta(vector, self.model.names), own)
            return jax.tree.map(lambda x: own.sum() * x, found)

        parts = jax.vmap(part)(jnp.arange(self.types), self._layout.split(theta.vector)[0], masses)
        return jax.tree.map(lambda x: x.sum(axis=0), parts)

    # Judging an estimate

    def canonical(self, theta: Theta) -> Array:
        by_type, coefficients = self._layout.split(theta.vector)
        order = jnp.argsort(by_type[:, self._layout.own[0]])
        return self._layout.join(by_type[order], coefficients[order])

    def relabellings(self, theta: Theta) -> Array:
        by_type, coefficients = self._layout.split(theta.vector)
        orders = np.array(list(itertools.permutations(range(self.types))))
        others = jax.vmap(lambda order: self._layout.join(by_type[order], coefficients[order]))
        return others(orders).at[0].set(theta.vector)

    def review(
        self,
        theta: Theta,
        loglik: Array,
        data: Data,
        weights: Array,
        free: Array,
        cov: Array,
    ) -> Array:
        if self.types == 1:
            return jnp.asarray(Status.CONVERGED)
        return search.review(self._roughly(data), theta.vector, loglik, data, weights, free, cov)

    # Hints to the solver

    def start(self, data: Data, weights: Array) -> Array:
        return search.start(self._roughly(data), data, weights)

    def policy_form(self) -> Model:
        return self._replace(model=self.model.policy_form())

    def sieve_form(self) -> Model:
        form = self.model.sieve_form()
        return self._replace(model=form) if _kind_for(form) else self

    def domain(self) -> Any:
        return self.model.domain()

    def penalty_points(self) -> PenaltyPoints:
        return self.model.penalty_points()

    # Reading data

    def drop_missing(self, frame: Frame, columns: Sequence[str]) -> Frame:
        """`shares` needs each unit's first period, and only that, even if that row then goes."""
        if only_shares := set(self.shares.columns) - set(covariate_columns(self.model)):
            columns = [name for name in columns if name not in only_shares]
        if self.shares.columns:
            frame = frame.drop_missing([self.unit, *[PERIOD] * (PERIOD in frame)])
            earliest = earliest_rows(frame, self.unit)
            for name in self.shares.columns:
                if _FIRST + name not in frame:
                    frame = frame.copy_column(name, _FIRST + name, earliest)
        return self.model.drop_missing(
            frame, [*columns, *(_FIRST + x for x in self.shares.columns)]
        )

    def bind(self, frame: Frame) -> Self:
        shares = self.shares.bind(self._first_periods(frame)[0] if self.shares.columns else frame)
        return self._replace(model=bind_once(self.model, frame), shares=shares)

    def encode_covariates(self, frame: Frame) -> Data:
        data = self.model.encode_covariates(frame)
        if not self.shares.columns:
            return data
        first, unit = self._first_periods(frame)
        self._warn_if_unordered(frame)
        matrix = self.shares.matrix(first)[unit]
        # A model may pack each unit into one row.
        packed = count_rows(data, frame.n_rows) != frame.n_rows
        return data | {
            _SHARES: matrix[np.unique(first_rows(frame, self.unit))] if packed else matrix
        }

    def encode_outcomes(self, frame: Frame) -> Data:
        return self.model.encode_outcomes(frame)

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        inner = {name: column for name, column in data.items() if name not in (_SHARES, _TYPE)}
        return self.model.decode(inner) | ({_TYPE: data[_TYPE] + 1} if _TYPE in data else {})

    def check(self, data: Data, free: np.ndarray) -> None:
        positions = self._layout.positions
        self.model.check(data, free[positions].any(axis=0))
        if _SHARES in data and free[positions.max() + 1 :].all():
            require_full_rank(data[_SHARES], self.shares.names)

    @property
    def _layout(self) -> TypeLayout:
        return TypeLayout(scalars(self.model), self.varying, self.types, self.shares.names)

    def _replace(self, **changes: Any) -> Any:
        names = "model", "varying", "unit", "types", "shares"
        return Mixture(**{name: getattr(self, name) for name in names} | changes)

    def _roughly(self, data: Data) -> Any:
        """The mixture at its model's first resolution, if it has them."""
        if not self.model.defines("at_resolution"):
            return self
        return self._replace(model=self.model.at_resolution(0, data))

    def _each(self, function: Callable[..., Any], p: Any, theta: Theta, rows: bool = False) -> Any:
        """`function(p, theta)` for each type, on a new first axis.

        `rows` says that `p` serves a whole sample, and not just one row.
        """

        def one(number: Array, vector: Array) -> Any:
            own = None if p is None else self._of_type(p, number, rows)
            return function(own, Theta(vector, self.model.names))

        return jax.vmap(one)(jnp.arange(self.types), self._layout.split(theta.vector)[0])

    def _of_type(self, p: Any, number: Array, rows: bool) -> Any:
        """One type's part of p. Each kind stacks the types in its own way."""
        raise NotImplementedError

    def _log_shares(self, theta: Theta, row: Row) -> Array:
        if self.shares.columns and _SHARES not in row:
            raise ModelError(
                f"The shares depend on {', '.join(self.shares.columns)}, so a simulation needs "
                "`covariates=`: a frame with each unit's first period."
            )
        terms = row.get(_SHARES, jnp.ones(len(self.shares.names)))
        return jax.nn.log_softmax(self._layout.split(theta.vector)[1] @ terms)

    def _reach_of_shares(self, data: Data, weights: Array) -> Array:
        """For each type but the first, the coefficients that move its log-odds by about a half."""
        terms = data.get(_SHARES, jnp.ones((len(weights), len(self.shares.names))))
        sizes = jnp.sqrt(weights @ terms**2 / weights.sum())
        return jnp.outer(np.arange(self.types) > 0, 0.5 / sizes)

    def _joint(self, total: Array, theta: Theta, row: Row) -> Array:
        """The log-probability of each type together with a unit's outcomes."""
        if self.model.defines("score_unit"):
            by_type = self._layout.split(theta.vector)[0]
            total = jax.vmap(
                lambda own, vector: self.model.score_unit(own, Theta(vector, self.model.names), row)
            )(total, by_type)
        return total + self._log_shares(theta, row)

    def _draw_types(self, key: Array, theta: Theta, data: Data) -> Array:
        n = len(jax.tree.leaves(data)[0])
        shares = jnp.exp(jax.vmap(lambda row: self._log_shares(theta, row))(data))
        return markov.draw_rows(key, shares)[data.get(UNIT, jnp.arange(n))]

    def _draw_pooled(self, draw: Any, key: Array, n: int, p: Any, theta: Theta) -> Data:
        """States from the whole population.

        They say nothing of the type drawn later, as the likelihood supposes of a first period.
        """
        type_key, key = jax.random.split(key)
        types = jax.random.categorical(type_key, self._log_shares(theta, {}), shape=(n,))
        return _pick(self._each(lambda p, theta: draw(key, n, p, theta), p, theta), types)

    def _first_periods(self, frame: Frame) -> tuple[Frame, np.ndarray]:
        """A row for each unit, as `shares` reads it, and each row's unit."""
        earliest, unit = np.unique(earliest_rows(frame, self.unit), return_inverse=True)
        first = frame.take(earliest)
        for name in self.shares.columns:
            if _FIRST + name in frame:
                first = first.copy_column(_FIRST + name, name, np.arange(len(earliest)))
        return first, unit

    def _warn_if_unordered(self, frame: Frame) -> None:
        for name in () if PERIOD in frame else self.shares.columns:
            known = frame.take(np.flatnonzero(~frame.missing(name)))
            values = known.labels(name)
            if np.any(values != values[earliest_rows(known, self.unit)]):
                warnings.warn(
                    f"Column {name!r} in `shares` varies within a unit, and the data have no "
                    f"column {PERIOD!r}. Each unit's first row is taken to be its first period.",
                    stacklevel=2,
                )


def _kind_for(model: Any) -> Any:
    """The subclass of `Mixture` whose other base is the model's kind, if there is one."""
    kinds = Mixture.__subclasses__()
    return next((kind for kind in kinds if isinstance(model, kind.__bases__[-1])), None)


def _pick(by_type: Data, types: Array) -> Data:
    """From columns drawn for every type, each row's own."""
    return jax.tree.map(lambda column: column[types, jnp.arange(len(types))], by_type)


def _posterior(model: Mixture, theta: Theta, p: Any, data: Data, heads: Array) -> Array:
    totals = search.by_row(model, theta, p, data)
    if UNIT in data:
        totals = jax.ops.segment_sum(totals, data[UNIT], len(totals))
    joint = jax.vmap(lambda total, row: model._joint(total, theta, row))(totals, data)
    return jax.nn.softmax(joint[heads] if UNIT in data else joint)
