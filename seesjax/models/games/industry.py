"""Dynamic games with several actions, and an own state of several levels."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import ModelError
from seesjax.extend import Row, Theta, default, missing
from seesjax.models import markov
from seesjax.models.games.game import Game
from seesjax.models.games.reading import as_columns, as_size_transition


def _as_values(values: Any) -> tuple[float, ...]:
    numbers = markov.as_numbers(values, "Each of `choices` and `levels`")
    if numbers.ndim != 1 or len(numbers) < 2 or not np.all(np.diff(numbers) > 0):
        raise ValueError(f"`choices` and `levels` list ascending numbers, unlike {values!r}.")
    return tuple(int(x) if x.is_integer() else float(x) for x in numbers)


class IndustryGame(Game):
    """Each firm has an own state, such as its outlets, and all take one of several actions at once.

    A subclass lists its `parameters`, and writes `payoff` and `transition`. Shocks are logit.

    Args:
        actions: The columns of the firms' actions.
        states: The columns of their own states, in the same order.
        choices: The values that an action takes, ascending.
        levels: The values that an own state takes, ascending.
        size: The column of the exogenous state, with values from 1. None for a game without one.
        size_transition: Its Markov matrix, with a row for each present size.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
        market_covariates: Columns of numbers that never change within a market. With them,
            `payoff` takes a last argument `market`, which holds them by name.
        market_range: A pair (lowest, highest) for each of those; by default that of the data.
    """

    actions: Sequence[str] = eqx.field(static=True, converter=as_columns)
    states: Sequence[str] = eqx.field(static=True, converter=as_columns)
    choices: Sequence[float] = eqx.field(static=True, converter=_as_values)
    levels: Sequence[float] = eqx.field(static=True, converter=_as_values)
    size: str | None = eqx.field(static=True, default=None)
    size_transition: Any = eqx.field(converter=as_size_transition, default=None)
    discount: Any = eqx.field(converter=markov.as_discount, default=0.95)
    shocks: ClassVar[str] = "logit"

    def __check_init__(self) -> None:
        firms = len(self.actions)
        if len(self.states) != firms:
            raise ModelError(f"`actions` names {firms} columns, but `states` {len(self.states)}.")
        self._check_columns()
        moves, name = np.asarray(self._own_moves()), f"{type(self).__name__}.transition"
        totals = moves.sum(axis=2)
        proper = (moves >= 0).all(axis=2) & (np.isclose(totals, 1, atol=1e-6) | (totals == 0))
        for level, choice in np.argwhere(~proper):
            raise ModelError(
                f"{name} must give probabilities that sum to 1, or zeros, but gives "
                f"{moves[level, choice]} for state {self.levels[level]} and action "
                f"{self.choices[choice]}."
            )
        for (level,) in np.argwhere(~totals.any(axis=1)):
            raise ModelError(f"{name} rules out every action in state {self.levels[level]}.")

    @abc.abstractmethod
    def payoff(self, theta: Theta, action: Array, state: Array, size: Array) -> Array:
        """Every firm's payoff this period, given the vectors of their actions and own states.

        A payoff of −∞, or below −10⁹, rules that firm's action out in that state.
        """

    @abc.abstractmethod
    def transition(self, state: Array, action: Array) -> Array:
        """One firm's next state, or a vector of its probabilities over `levels`.

        A next state that is not among the `levels`, or a vector of zeros, rules the action out.
        """

    @default
    def expected_payoff(self, theta: Theta, chances: Array, state: Array, size: Array) -> Array:
        """Optional, for speed: each firm's mean payoff from each action, shape (firms, choices).

        Its rivals choose independently, with `chances` of the same shape.
        """
        raise missing(self, "expected_payoff", "a closed form")

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.actions)

    @property
    def _own_columns(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def _firm_names(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def _action_values(self) -> tuple[float, ...]:
        return tuple(self.choices)

    @property
    def _level_values(self) -> tuple[float, ...]:
        return tuple(self.levels)

    def _own_moves(self) -> Array:
        levels = jnp.asarray(self.levels)

        def move(state: Array, action: Array) -> Array:
            following = jnp.asarray(self.transition(state, action), dtype=float)
            if following.shape not in ((), levels.shape):
                raise ModelError(
                    f"{type(self).__name__}.transition must return one number, or one for each "
                    f"of the {len(levels)} levels, but returned shape {following.shape}."
                )
            return following if following.ndim else jnp.isclose(following, levels).astype(float)

        return jax.vmap(jax.vmap(move, (None, 0)), (0, None))(levels, jnp.asarray(self.choices))

    def _label_chances(self, chances: Array) -> Row:
        return {
            f"{column}={choice}": chances[k, firm]
            for firm, column in enumerate(self.actions)
            for k, choice in enumerate(self.choices)
        }
