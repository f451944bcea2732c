"""Dynamic games in which each firm is active or not, with private payoff shocks."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import ModelError
from seesjax.extend import Row, Theta, default, missing
from seesjax.models import markov
from seesjax.models.games.game import Game
from seesjax.models.games.reading import as_columns, as_size_transition
from seesjax.models.games.rules import Situation


def _as_probabilities(values: Any) -> np.ndarray | None:
    if values is None:
        return None
    chances = markov.as_numbers(values, "`equilibrium`")
    if not np.all((chances > 0) & (chances < 1)):
        raise ValueError("`equilibrium` must hold probabilities strictly between 0 and 1.")
    return chances


class DynamicGame(Game):
    """Firms choose at once whether to be active, knowing the market's size and who was last active.

    A subclass lists its `parameters` and writes `payoff`. In a small game the unknown p holds each
    firm's advantage from being active, shape (states, firms). States run over sizes, and within a
    size over the lags as binary digits, the first firm's highest. A large game uses a sieve.

    Args:
        active: The columns of the firms' choices.
        lagged: The columns of their last choices, in the same order.
        size: The column of the exogenous state, with values from 1. None for a game without one.
        size_transition: Its Markov matrix, with a row for each present size.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
        shocks: "logit", or "probit" for a standard normal difference between the two shocks.
        equilibrium: Rough probabilities of being active, shape (states, firms) or (firms,). The
            equilibrium that Newton's method reaches from them is simulated, stable or not. By
            default it is the one that damped best responses reach. A fit ignores this.
        market_covariates: Columns of numbers that never change within a market. With them,
            `payoff` takes a last argument `market`, which holds them by name.
        market_range: A pair (lowest, highest) for each of those; by default that of the data.
    """

    active: Sequence[str] = eqx.field(static=True, converter=as_columns)
    lagged: Sequence[str] = eqx.field(static=True, converter=as_columns)
    size: str | None = eqx.field(static=True, default=None)
    size_transition: Any = eqx.field(converter=as_size_transition, default=None)
    discount: Any = eqx.field(converter=markov.as_discount, default=0.95)
    shocks: str = eqx.field(static=True, default="logit")
    equilibrium: Any = eqx.field(converter=_as_probabilities, default=None)

    def __check_init__(self) -> None:
        firms = len(self.active)
        if len(self.lagged) != firms:
            raise ModelError(f"`active` names {firms} columns, but `lagged` {len(self.lagged)}.")
        self._check_columns()
        if self.equilibrium is None:
            return
        shapes = (self.n_states, firms), (firms,)
        if self.equilibrium.shape not in shapes:
            raise ValueError(
                f"`equilibrium` must have shape (states, firms) or (firms,), here {shapes[0]} or "
                f"{shapes[1]}, not {self.equilibrium.shape}."
            )
        if not self.can_list_states():
            raise ModelError("`equilibrium` needs a game whose states can be listed.")

    @abc.abstractmethod
    def payoff(self, theta: Theta, active: Array, lagged: Array, size: Array) -> Array:
        """Every firm's payoff this period, given the 0/1 vectors of choices and of last choices.

        A payoff of −∞, or below −10⁹, rules that firm's choice out in that state.
        """

    @default
    def expected_payoff(self, theta: Theta, chances: Array, lagged: Array, size: Array) -> Array:
        """Optional, for speed: each firm's mean payoff if inactive and if active, shape (firms, 2).

        Its rivals are active independently, with these `chances`.
        """
        raise missing(self, "expected_payoff", "a closed form")

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.active)

    def guess(self, theta: Theta) -> Array:
        if self.equilibrium is None:
            return super().guess(theta)
        active = jnp.broadcast_to(self.equilibrium, (self.n_states, len(self.active)))
        return self.rules.index_of(jnp.stack([1 - active, active], axis=1))[:, 0]

    @property
    def _own_columns(self) -> tuple[str, ...]:
        return tuple(self.lagged)

    @property
    def _firm_names(self) -> tuple[str, ...]:
        return tuple(self.active)

    @property
    def _action_values(self) -> tuple[float, ...]:
        return 0, 1

    @property
    def _level_values(self) -> tuple[float, ...]:
        return 0, 1

    def _own_moves(self) -> np.ndarray:
        return np.stack([np.eye(2)] * 2)

    def _expected_payoff(self, theta: Theta, chances: Array, at: Situation) -> Array:
        return self._call("expected_payoff", chances.T.shape, theta, chances[1], at).T

    def _label_chances(self, chances: Array) -> Row:
        return dict(zip(self.active, chances[1], strict=True))
