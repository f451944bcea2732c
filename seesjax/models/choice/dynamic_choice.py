"""Single-agent dynamic discrete choice over finite states, with logit shocks."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import FiniteModel, ModelError
from seesjax.extend import (
    PERIOD,
    Data,
    Frame,
    Row,
    Theta,
    default,
    require_count,
    require_variation,
)
from seesjax.models import markov
from seesjax.models.choice import actions, bellman
from seesjax.models.choice.policy_form import PolicyForm
from seesjax.models.choice.states import Columns, by_period
from seesjax.models.choice.transitions import Motion, Transitions


def _as_motion(transitions: Any) -> Motion:
    if isinstance(transitions, Motion):
        return transitions
    if isinstance(transitions, Mapping):
        return Columns(transitions)
    table = markov.as_numbers(transitions, "`transitions`")
    return by_period(table) if table.ndim == 4 else Transitions(table)


def _as_horizon(horizon: Any) -> int | None:
    if horizon is not None:
        require_count(horizon, 1, "horizon")
    return horizon and int(horizon)


class DynamicChoice(markov.Discounted, FiniteModel):
    """An agent sees a state and takes an action in every period, for ever or up to a horizon.

    A subclass lists its `parameters` and writes `utility`. The unknown p is the value function
    less its value in the first state, which stays well scaled as the discount nears 1. With a
    horizon it runs over the periods, and within each over the states.

    Args:
        transitions: For a column `state` numbered from 0: `Transitions`, or an array of shape
            (actions, states, states), or (periods, actions, states, states). For a state made of
            named columns: a `State` for each name.
        discount: The discount factor, or a `Parameter` to estimate it. It lies in [0, 1), and
            may be 1 with a horizon.
        horizon: The number of periods. The data then have the column `period`, from 0.
        action_labels: The actions as the data name them. Otherwise they are numbered from 0.
        action_column: The column that holds the action.
    """

    transitions: Any = eqx.field(converter=_as_motion)
    discount: Any = eqx.field(converter=markov.as_discount)
    horizon: int | None = eqx.field(static=True, default=None, kw_only=True, converter=_as_horizon)
    action_labels: Any = eqx.field(
        static=True, default=None, kw_only=True, converter=actions.as_labels
    )
    action_column: str = eqx.field(static=True, default="decision", kw_only=True)

    def __check_init__(self) -> None:
        if self.transitions.periods not in (None, self.horizon):
            raise ValueError(
                f"`transitions` has {self.transitions.periods} periods, but `horizon` is "
                f"{self.horizon}."
            )
        if len(self._labels) != self.n_actions:
            raise ValueError(
                f"`action_labels` names {len(self._labels)} actions, but `transitions` has "
                f"{self.n_actions}."
            )
        if self.action_column in self.covariates:
            raise ValueError(f"The column {self.action_column!r} is both action and state.")

    @abc.abstractmethod
    def utility(self, theta: Theta) -> Array | Mapping[Any, Any]:
        """This period's payoff before the shock. −∞ rules an action out.

        Return shape (states, actions) or (periods, states, actions), or a dict with each action's
        payoff as a number or an expression in `column`.
        """

    @default
    def terminal_value(self, theta: Theta) -> Array | float:
        """What each state is worth after the last period. It is discounted like any other."""
        return 0.0

    def column(self, name: str) -> np.ndarray:
        """A column's value in each state, shape (states,). That of `period` is (periods, 1)."""
        columns = self.transitions.decode_state(np.arange(self.n_states))
        if self.horizon:
            columns[PERIOD] = np.arange(self.horizon)[:, None]
        if name not in columns:
            raise ModelError(f"The state has no column {name!r}. It has: {', '.join(columns)}.")
        return columns[name]

    @property
    def n_states(self) -> int:
        return self.transitions.shape[1]

    @property
    def n_actions(self) -> int:
        return self.transitions.shape[0]

    @property
    def covariates(self) -> tuple[str, ...]:
        return (PERIOD,) * len(self._periods) + self.transitions.names

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.action_column,) + (self.transitions.column,) * self.transitions.estimate

    def defines(self, method: str) -> bool:
        return super().defines(method) and (method != "solve_exactly" or bool(self._periods))

    def psi(self, p: Array, theta: Theta) -> Array:
        """The Bellman operator."""
        values = bellman.expected_maximum(self._choice_values(p, theta))
        return self.transitions.relative(values).ravel()

    def solve_exactly(self, theta: Theta) -> Array:
        """Backward induction."""
        utility, (periods,) = self._payoffs(theta), self._periods

        def value(period: Array, future: Array) -> Array:
            now = utility[period] if utility.ndim == 3 else utility
            return bellman.expected_maximum(now + future)

        law, discount = self.transitions, self.discount_at(theta)
        return bellman.induct(law, discount, self._terminal(theta), periods, value).ravel()

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return row["chosen"] @ self._log_chances(p, theta, row)

    def guess(self, theta: Theta) -> Array:
        return jnp.zeros(self._n_cells)

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        if self._periods and self._n_cells > len(weights):
            return data, weights
        by_cell = data | {"state": self._cell(data)}
        rows, visits = markov.tally_by_state(by_cell, weights, self._n_cells)
        period, state = jnp.divmod(rows["state"], self.n_states)
        return rows | ({PERIOD: period, "state": state} if self._periods else {}), visits

    def policy_form(self) -> PolicyForm:
        return PolicyForm(self)

    def sieve_inputs(self) -> Array | None:
        states = self.transitions.coordinates()
        if not self._periods:
            return None if states is None else jnp.asarray(states)
        period, state = jnp.divmod(jnp.arange(self._n_cells), self.n_states)
        return jnp.column_stack([period, state if states is None else jnp.asarray(states)[state]])

    def calibrate(self, data: Data, weights: Array) -> Self:
        return self._with(self.transitions.calibrate(data, weights))

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        """From the steady state, or with a horizon from all periods and states alike."""
        if self._periods:
            period, state = jnp.divmod(jax.random.randint(key, (n,), 0, len(p)), self.n_states)
            return {PERIOD: period, "state": state}
        policy = jnp.exp(bellman.log_policy(self._choice_values(p, theta)))
        return {"state": self.transitions.draw_steady(key, n, policy)}

    def draw_first(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        rows = self.draw_states(key, n, p, theta)
        return rows | {PERIOD: jnp.zeros(n, dtype=int)} if self._periods else rows

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        action_key, move_key = jax.random.split(key)
        chances = jnp.exp(jax.vmap(lambda row: self._log_chances(p, theta, row))(data))
        action = markov.draw_rows(action_key, chances)
        moves = self.transitions.draw(move_key, data["state"], action, data.get(PERIOD))
        chosen = jax.nn.one_hot(action, self.n_actions, dtype=float)
        return {"chosen": chosen, self.transitions.column: moves}

    def draw_next(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        law = self.transitions
        state = law.following(data["state"], data["chosen"].argmax(axis=1), data[law.column])
        return {"state": state} | ({PERIOD: data[PERIOD] + 1} if self._periods else {})

    def longest_panel(self, first: Data | None) -> int | None:
        return self.horizon and self.horizon - (int(first[PERIOD].max()) if first else 0)

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        chances = zip(self._labels, jnp.exp(self._log_chances(p, theta, row)), strict=True)
        return {f"{self.action_column}={label}": chance for label, chance in chances}

    def bind(self, frame: Frame) -> Self:
        return super().bind(frame)._with(self.transitions.bind(frame))

    def encode_covariates(self, frame: Frame) -> Data:
        period = {PERIOD: frame.integer(PERIOD, 0, self.horizon - 1)} if self.horizon else {}
        return period | {"state": self.transitions.encode_state(frame)}

    def encode_outcomes(self, frame: Frame) -> Data:
        taken = actions.read(self, frame)
        data = {"chosen": np.eye(self.n_actions).take(taken, axis=0)}
        if self.transitions.estimate:
            data[self.transitions.column] = self.transitions.encode(frame, taken)
        return data

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        law = self.transitions
        columns = {PERIOD: data[PERIOD]} if PERIOD in data else {}
        columns |= law.decode_state(data["state"]) if "state" in data else {}
        columns[self.action_column] = np.array(self._labels)[data["chosen"].argmax(axis=1)]
        return columns | (law.decode_moves(data[law.column]) if law.column in data else {})

    def check(self, data: Data, free: np.ndarray) -> None:
        if free.any():
            require_variation(data["chosen"] @ np.arange(self.n_actions), self.action_column)

    @property
    def _periods(self) -> tuple[int, ...]:
        """The length of a table's axis of periods, if it has one."""
        return () if self.horizon is None else (self.horizon,)

    @property
    def _n_cells(self) -> int:
        """A cell is a state, in one period if there is a horizon."""
        return (self.horizon or 1) * self.n_states

    @property
    def _labels(self) -> tuple[Any, ...]:
        return self.action_labels or tuple(range(self.n_actions))

    def _cell(self, data: Data) -> Array:
        return data[PERIOD] * self.n_states + data["state"] if self._periods else data["state"]

    def _payoffs(self, theta: Theta) -> Array:
        """The checked `utility` as a table, with periods only if it depends on them."""
        return actions.tabulate(self, self.utility(theta))

    def _terminal(self, theta: Theta) -> Array:
        values = jnp.asarray(self.terminal_value(theta), dtype=float)
        if values.shape not in ((), (self.n_states,)):
            raise ModelError(
                f"{type(self).__name__}.terminal_value must return a number or shape (states,), "
                f"here {(self.n_states,)}, but returned {values.shape}."
            )
        return jnp.broadcast_to(values, (self.n_states,))

    def _ahead(self, p: Array, theta: Theta) -> Array:
        """The mean of the next period's value under each action."""
        if not self._periods:
            return self.transitions.expect(p)
        by_period = p.reshape(*self._periods, -1)
        return bellman.look_ahead(self.transitions, by_period, self._terminal(theta))

    def _choice_values(self, p: Array, theta: Theta) -> Array:
        return self._payoffs(theta) + self.discount_at(theta) * self._ahead(p, theta)

    def _log_chances(self, p: Array, theta: Theta, row: Row) -> Array:
        if not self._periods:
            return bellman.log_policy(self._choice_values(p, theta))[:, row["state"]]

        # Cells may far outnumber the rows, so the row is picked first.
        def pick(table: Array) -> Array:
            return (
                table[row[PERIOD], :, row["state"]] if table.ndim == 3 else table[:, row["state"]]
            )

        values = pick(self._payoffs(theta)) + self.discount_at(theta) * pick(self._ahead(p, theta))
        return bellman.log_policy(values[:, None])[:, 0]

    def _with(self, transitions: Motion) -> Self:
        return eqx.tree_at(lambda model: model.transitions, self, transitions)
