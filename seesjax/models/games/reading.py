"""A game's columns and arguments: from what the user wrote to `Rules` and checked arrays."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, FiniteModel, ModelError
from seesjax.extend import Data, Frame, Theta, compiled, require_choice, require_variation, scalars
from seesjax.models import markov
from seesjax.models.games.payoffs import is_fitted, payoff_errors
from seesjax.models.games.rules import Rules, Situation, indicators, legal
from seesjax.models.shocks import SHOCKS

# As a share of what rivals' actions do to a payoff. A fit's errors mostly cancel in the mean.
_CLOSED_FORM_ERROR, _FITTED_ERROR = 1e-6, 0.05
_TRIALS = 128


def as_columns(names: Any) -> tuple[str, ...]:
    if (
        isinstance(names, str)
        or not np.iterable(names)
        or not all(isinstance(x, str) for x in names)
    ):
        raise ModelError(f"A game's columns must be lists of column names, not {names!r}.")
    return tuple(names)


def as_size_transition(matrix: Any) -> np.ndarray | None:
    if matrix is None:
        return None
    matrix = markov.as_distributions(matrix, "`size_transition`", ("sizes", "next sizes"))
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`size_transition` must be square, but has shape {matrix.shape}.")
    return matrix


def _as_range(limits: Any) -> np.ndarray | None:
    return None if limits is None else np.atleast_2d(markov.as_numbers(limits, "`market_range`"))


class GameData(markov.Discounted, FiniteModel):
    """A row is encoded as its `state`'s number, its `market` covariates and what was `chosen`."""

    if TYPE_CHECKING:
        # Each kind of game has its own `size`, `size_transition`, `shocks` and `payoff`.
        def __getattr__(self, name: str) -> Any: ...

    market_covariates: Sequence[str] = eqx.field(
        static=True, converter=as_columns, default=(), kw_only=True
    )
    market_range: Any = eqx.field(converter=_as_range, default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def _own_columns(self) -> tuple[str, ...]:
        """The columns of the firms' own states."""

    @property
    @abc.abstractmethod
    def _firm_names(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def _action_values(self) -> tuple[float, ...]: ...

    @property
    @abc.abstractmethod
    def _level_values(self) -> tuple[float, ...]: ...

    @abc.abstractmethod
    def _own_moves(self) -> Any:
        """`Rules.moves`."""

    def _check_columns(self) -> None:
        require_choice(self.shocks, SHOCKS, "shocks")
        columns, firms = (*self.outcomes, *self.covariates), len(self.outcomes)
        if not firms:
            raise ModelError("A game needs lists of column names, with one for each firm.")
        if not isinstance(self.size, str | None):
            raise ModelError(f"`size` must be the name of a column, not {self.size!r}.")
        if (self.size is None) != (self.size_transition is None):
            raise ModelError("`size` and `size_transition` go together.")
        if repeated := [name for name in columns if columns.count(name) > 1]:
            raise ModelError(f"The column {repeated[0]!r} is named more than once.")
        if self.n_states >= 2**63:
            raise ModelError(
                f"{firms} firms have {self.n_states:.1e} states, too many to number in 64 bits."
            )
        limits = self.market_range
        if limits is not None and not (
            limits.shape == (len(self.market_covariates), 2)
            and np.all(np.isfinite(limits))
            and np.all(limits[:, 0] < limits[:, 1])
        ):
            raise ValueError(
                "`market_range` must hold a finite pair (lowest, highest) for each of the "
                f"{len(self.market_covariates)} `market_covariates`, not {limits.tolist()}."
            )

    @property
    def covariates(self) -> tuple[str, ...]:
        size = () if self.size is None else (self.size,)
        return (*size, *self._own_columns, *self.market_covariates)

    @property
    def n_states(self) -> int:
        return len(self._size_moves) * len(self._level_values) ** len(self.outcomes)

    @property
    def rules(self) -> Rules:
        # Off the start values, which are often zeros that would hide whole terms of a payoff.
        start, lower, upper = np.array(
            [(p.start, p.lower, p.upper) for p in scalars(self)], float
        ).T
        share = 0.2 + 0.3 * (0.618 * np.arange(len(start)) % 1)
        room = np.where(upper > start, np.minimum(upper - start, 1), np.maximum(lower - start, -1))
        return Rules(
            len(self.outcomes),
            self._own_moves(),
            self._size_moves,
            self.shocks,
            self._payoff,
            self._expected_payoff if self._has_closed_form() else None,
            Theta(jnp.asarray(start + share * room), self.names),
        )

    def bind(self, frame: Frame) -> Self:
        game = super().bind(frame)
        if not self.market_covariates or self.market_range is not None:
            return game
        columns = [frame.numeric(name) for name in self.market_covariates]
        for name, column in zip(self.market_covariates, columns, strict=True):
            if column.min() == column.max():
                raise DataError(f"The market covariate {name!r} never varies. Give `market_range`.")
        limits = np.array([(column.min(), column.max()) for column in columns])
        return eqx.tree_at(lambda x: x.market_range, game, limits, is_leaf=lambda x: x is None)

    def encode_covariates(self, frame: Frame) -> Data:
        size = 0 if self.size is None else frame.integer(self.size, 1, len(self._size_moves)) - 1
        levels = _positions(frame, self._own_columns, self._level_values)
        data = {"state": self.rules.state(size, levels)}
        if not self.market_covariates:
            return data
        market = np.column_stack([frame.numeric(name) for name in self.market_covariates])
        limits = self.bind(frame).market_range
        for name, column, (low, high) in zip(self.market_covariates, market.T, limits, strict=True):
            if (outside := (column < low) | (column > high)).any():
                raise DataError(
                    f"{name!r} is outside {low:g} to {high:g}, where the game is solved, in "
                    f"{frame.where(outside)}. Give the game a wider `market_range`."
                )
        return data | {"market": market}

    def encode_outcomes(self, frame: Frame) -> Data:
        actions = _positions(frame, self.outcomes, self._action_values)
        allowed = np.asarray(_allowed(self, self.encode_covariates(frame)))
        chosen = indicators(actions, len(self._action_values))
        for name, wrong in zip(self.outcomes, (chosen * ~allowed).any(axis=1).T, strict=True):
            if wrong.any():
                raise DataError(
                    f"{name!r} holds an action that its state rules out, in {frame.where(wrong)}."
                )
        return {"chosen": chosen[:, 1:].reshape(frame.n_rows, -1)}

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        others = data["chosen"].reshape(len(data["chosen"]), -1, len(self.outcomes))
        actions = np.tensordot(others, np.arange(1, others.shape[1] + 1), (1, 0)).astype(int)
        choices = dict(zip(self.outcomes, np.array(self._action_values)[actions.T], strict=True))
        return self._state_columns(data) | choices if "state" in data else choices

    def check(self, data: Data, free: np.ndarray) -> None:
        # With some parameters fixed, a firm that never moves may do no harm.
        if free.all():
            for name, choices in self.decode({"chosen": np.asarray(data["chosen"])}).items():
                require_variation(choices, name)
        rules = self.rules
        if rules.closed_form is None and not is_fitted(rules):
            return
        picks = np.linspace(0, len(data["state"]) - 1, _TRIALS).astype(int)
        error, spread = _payoff_error(self, jax.tree.map(lambda column: column[picks], data))
        name, allowance = type(self).__name__, 1e-9 + spread * _CLOSED_FORM_ERROR
        if rules.closed_form is not None and not error <= allowance:
            raise ModelError(
                f"{name}.expected_payoff disagrees with `payoff` when rivals' actions are sure, "
                f"by {error:.2g} on average."
            )
        if self.sieve_form() is not self and not error <= 1e-9 + spread * _FITTED_ERROR:
            raise ModelError(
                f"{name}.payoff depends on rivals in a way that cannot be averaged accurately "
                f"over {rules.actions**rules.firms:,} profiles of actions. Write `expected_payoff`."
            )

    @property
    def _size_moves(self) -> Any:
        return np.ones((1, 1)) if self.size_transition is None else self.size_transition

    def _state_columns(self, data: Data) -> dict[str, np.ndarray]:
        at = self.rules.situation(data)
        columns: list[Any] = [] if self.size is None else [at.size + 1]
        columns += [*np.array(self._level_values)[at.levels.T]]
        columns += [] if at.market is None else [*at.market.T]
        return dict(zip(self.covariates, columns, strict=True))

    def _has_closed_form(self) -> bool:
        """One that was written for a parent's payoff does not count."""
        for base in type(self).__mro__:
            if written := {"payoff", "expected_payoff"} & vars(base).keys():
                return "expected_payoff" in written and self.defines("expected_payoff")
        return False

    def _payoff(self, theta: Theta, actions: Array, at: Situation) -> Array:
        values = jnp.asarray(self._action_values, dtype=float)[actions]
        return self._call("payoff", actions.shape, theta, values, at)

    def _expected_payoff(self, theta: Theta, chances: Array, at: Situation) -> Array:
        return self._call("expected_payoff", chances.T.shape, theta, chances.T, at).T

    def _call(
        self, method: str, shape: tuple[int, ...], theta: Theta, play: Array, at: Situation
    ) -> Array:
        own = jnp.asarray(self._level_values, dtype=float)[at.levels]
        market = [] if at.market is None else [dict(zip(self.market_covariates, at.market))]  # noqa: B905
        values = jnp.asarray(getattr(self, method)(theta, play, own, at.size + 1, *market), float)
        if values.shape != shape:
            each = "firm" if len(shape) == 1 else "firm and action"
            raise ModelError(
                f"{type(self).__name__}.{method} must return one number for each {each}, shape "
                f"{shape}, but returned shape {values.shape}."
            )
        return values


def _positions(frame: Frame, names: Sequence[str], values: tuple[float, ...]) -> np.ndarray:
    """Where each column's entries stand among `values`, shape (rows, columns)."""
    found = []
    for name in names:
        column = frame.binary(name) if values == (0, 1) else frame.numeric(name)
        matches = np.isclose(column[:, None], values, rtol=1e-9, atol=0)
        if not matches.any(axis=1).all():
            where = frame.where(np.logical_not(matches.any(axis=1)))
            raise DataError(f"{name!r} must be one of {list(values)}, unlike in {where}.")
        found.append(matches.argmax(axis=1))
    return np.column_stack(found).astype(np.int64)


@compiled
def _allowed(game: GameData, data: Data) -> Array:
    rules = game.rules
    return jax.vmap(rules.allowed)(rules.situation(data))


@compiled
def _payoff_error(game: GameData, rows: Data) -> tuple[Array, Array]:
    """The typical error in the expected payoff, and the typical effect of rivals' actions."""
    rules = game.rules
    at, actions = rules.situation(rows), rules.shares(rows["chosen"]).argmax(axis=1)
    others = jax.vmap(lambda a, at: legal(a[None], rules.allowed(at))[0])(
        jnp.roll(actions, 1, 0), at
    )
    trial = jax.vmap(lambda at, actions: payoff_errors(rules, at, actions))
    (first, errors), (second, _) = trial(at, actions), trial(at, others)
    effects = jnp.where(actions == others, first - second, 0.0)
    return jnp.sqrt(jnp.mean(errors**2)), jnp.sqrt(jnp.mean(effects**2))
