"""Dynamic games in which each firm is active or not, with private payoff shocks."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax.core.finite import FiniteModel
from seesjax.core.model import Data, Row
from seesjax.core.options import Values, theta_vector
from seesjax.core.parameters import Theta
from seesjax.data.checks import require_variation
from seesjax.data.frame import Frame
from seesjax.errors import ModelError
from seesjax.models import markov
from seesjax.models.shocks import SHOCKS, choice_loglik, log_probability, probability
from seesjax.problems.kinds import equilibrium
from seesjax.problems.pseudo import pseudo_likelihood_start
from seesjax.solvers.compiling import compiled
from seesjax.support.arguments import require_choice

_MOST_FIRMS = 12
_RESPONSES = 200
# A probability below e⁻⁴⁰ is lost in rounding, and a smaller one could not be divided by.
_LOWEST_LOG_PROBABILITY = -40.0

_solve = compiled(equilibrium)


def _as_columns(names: Any) -> tuple[str, ...]:
    columns = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if not columns or not all(isinstance(name, str) for name in columns):
        raise ModelError(f"`active` and `lagged` must be lists of column names, not {names!r}.")
    return columns


def _as_transition(matrix: Any) -> np.ndarray | None:
    if matrix is None:
        return None
    matrix = markov.as_distributions(matrix, "`size_transition`", ("sizes", "next sizes"))
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`size_transition` must be square, but has shape {matrix.shape}.")
    return matrix


def _as_probabilities(values: Any) -> np.ndarray | None:
    if values is None:
        return None
    chances = markov.as_numbers(values, "`equilibrium`")
    if not np.all((chances > 0) & (chances < 1)):
        raise ValueError("`equilibrium` must hold probabilities strictly between 0 and 1.")
    return chances


class DynamicGame(FiniteModel):
    """Firms choose at once whether to be active, knowing the market's size and who was last active.

    A subclass lists its `parameters` and writes `payoff`. The unknown p holds each firm's
    advantage from being active, shape (states, firms). States run over sizes, and within a size
    over the lags as binary digits, the first firm's highest.

    Args:
        active: The columns of the firms' choices.
        lagged: The columns of their last choices, in the same order.
        size: The column of the exogenous state, with values from 1. None for a game without one.
        size_transition: Its Markov matrix, with a row for each present size.
        discount: The discount factor, in [0, 1).
        shocks: "logit", or "probit" for a standard normal difference between the two shocks.
        equilibrium: Rough probabilities of being active, shape (states, firms) or (firms,). The
            equilibrium that Newton's method reaches from them is simulated, stable or not. By
            default it is the one that damped best responses reach. A fit ignores this.
    """

    active: Sequence[str] = eqx.field(static=True, converter=_as_columns)
    lagged: Sequence[str] = eqx.field(static=True, converter=_as_columns)
    size: str | None = eqx.field(static=True, default=None)
    size_transition: Any = eqx.field(converter=_as_transition, default=None)
    discount: Any = eqx.field(converter=markov.as_discount, default=0.95)
    shocks: str = eqx.field(static=True, default="logit")
    equilibrium: Any = eqx.field(converter=_as_probabilities, default=None)

    def __check_init__(self) -> None:
        require_choice(self.shocks, SHOCKS, "shocks")
        firms, columns = len(self.active), (*self.outcomes, *self.covariates)
        if len(self.lagged) != firms:
            raise ModelError(f"`active` names {firms} columns, but `lagged` {len(self.lagged)}.")
        if firms > _MOST_FIRMS:
            raise ModelError(f"{firms} firms have too many states. The most is {_MOST_FIRMS}.")
        if not isinstance(self.size, str | None):
            raise ModelError(f"`size` must be the name of a column, not {self.size!r}.")
        if (self.size is None) != (self.size_transition is None):
            raise ModelError("`size` and `size_transition` go together.")
        if repeated := [name for name in columns if columns.count(name) > 1]:
            raise ModelError(f"The column {repeated[0]!r} is named more than once.")
        shapes = (self.n_states, firms), (firms,)
        if self.equilibrium is not None and self.equilibrium.shape not in shapes:
            raise ValueError(
                f"`equilibrium` must have shape (states, firms) or (firms,), here {shapes[0]} or "
                f"{shapes[1]}, not {self.equilibrium.shape}."
            )

    @abc.abstractmethod
    def payoff(self, theta: Theta, active: Array, lagged: Array, size: Array) -> Array:
        """Every firm's payoff this period, given the 0/1 vectors of choices and of last choices."""

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self.lagged) if self.size is None else (self.size, *self.lagged)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.active)

    @property
    def n_states(self) -> int:
        return len(self._size_matrix) * 2 ** len(self.active)

    def probabilities(self, params: Values) -> pd.DataFrame:
        """Each firm's probability of being active in each state, in the simulated equilibrium."""
        p, found = _solve(self, theta_vector(self, params))
        if not found:
            raise ModelError(
                f"No equilibrium was found at {dict(params)}. Give nearer probabilities as "
                "`equilibrium=`."
            )
        states = pd.MultiIndex.from_frame(pd.DataFrame(self._columns(np.arange(self.n_states))))
        return pd.DataFrame(np.array(probability(p, self.shocks)), states, list(self.active))

    def psi(self, p: Array, theta: Theta) -> Array:
        """The best response, when every firm follows `p` from the next period on."""
        return _best_response(self, p, self._payoffs(theta))

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return choice_loglik(p[row["state"]], row["chosen"], self.shocks).sum()

    def guess(self, theta: Theta) -> Array:
        shape = self.n_states, len(self.active)
        if self.equilibrium is not None:
            return jnp.broadcast_to(_index(self.equilibrium, self.shocks), shape)
        payoffs = self._payoffs(theta)
        # Strong competition makes whole steps overshoot for ever.
        return lax.fori_loop(
            0, _RESPONSES, lambda _, p: (p + _best_response(self, p, payoffs)) / 2, jnp.zeros(shape)
        )

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        return markov.tally_by_state(data, weights, self.n_states)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Each state's shares, drawn a little towards those for the same size and own lag."""
        counts, visits = markov.count_by_state(data, weights, self.n_states)
        counts = counts.reshape(-1, *self._profiles.shape)
        visits = visits.reshape(*counts.shape[:2], 1)
        lagged = self._profiles[None]

        def pooled(x: Array, axes: tuple[int, ...]) -> Array:
            among_active = jnp.sum(x * lagged, axes, keepdims=True)
            among_inactive = jnp.sum(x * (1 - lagged), axes, keepdims=True)
            return jnp.where(lagged == 1, among_active, among_inactive)

        prior: Array | float = 0.5
        for axes in (0, 1), (1,):
            prior = markov.shrink(pooled(counts, axes), pooled(visits, axes), prior)
        return _index(markov.shrink(counts, visits, prior), self.shocks).reshape(self.n_states, -1)

    def start(self, data: Data, weights: Array) -> Array:
        """The two-step estimate."""
        theta = jnp.array([parameter.start for parameter in self.parameters], dtype=float)
        return pseudo_likelihood_start(self, self.frequencies(data, weights), theta, data, weights)

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        return {"state": markov.draw_steady_states(key, n, _matrix(self, _play(self, p)[1]))}

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        return {"chosen": jax.random.bernoulli(key, probability(p, self.shocks)[data["state"]])}

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        return dict(zip(self.active, probability(p[row["state"]], self.shocks), strict=True))

    def encode_covariates(self, frame: Frame) -> Data:
        state = np.zeros(frame.n_rows, dtype=np.int64)
        if self.size is not None:
            state = frame.integer(self.size, 1, len(self._size_matrix)) - 1
        for name in self.lagged:
            state = 2 * state + frame.binary(name).astype(np.int64)
        return {"state": state}

    def encode_outcomes(self, frame: Frame) -> Data:
        return {"chosen": np.column_stack([frame.binary(name) for name in self.active])}

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        choices = dict(zip(self.active, data["chosen"].T.astype(np.int64), strict=True))
        return self._columns(data["state"]) | choices if "state" in data else choices

    def check(self, data: Data, free: np.ndarray) -> None:
        # With some parameters fixed, a firm that never moves may do no harm.
        if free.all():
            for name, choices in zip(self.active, data["chosen"].T, strict=True):
                require_variation(choices, name)

    @property
    def _size_matrix(self) -> Any:
        return np.ones((1, 1)) if self.size_transition is None else self.size_transition

    @property
    def _profiles(self) -> np.ndarray:
        """Every combination of choices, shape (profiles, firms)."""
        firms = len(self.active)
        return np.indices((2,) * firms, dtype=float).reshape(firms, -1).T

    def _columns(self, state: np.ndarray) -> dict[str, np.ndarray]:
        size, profile = np.divmod(state, len(self._profiles))
        lags = dict(zip(self.lagged, self._profiles.astype(np.int64)[profile].T, strict=True))
        return lags if self.size is None else {self.size: size + 1} | lags

    def _payoffs(self, theta: Theta) -> Array:
        """Shape (sizes, lagged profiles, profiles, firms)."""

        def payoff(size: Array, lagged: Array, active: Array) -> Array:
            values = jnp.asarray(self.payoff(theta, active, lagged, size), dtype=float)
            if values.shape != active.shape:
                raise ModelError(
                    f"{type(self).__name__}.payoff must return one number for each firm, shape "
                    f"{active.shape}, but returned shape {values.shape}."
                )
            return values

        by_state = jax.vmap(jax.vmap(payoff, (None, None, 0)), (None, 0, None))
        sizes = jnp.arange(1, len(self._size_matrix) + 1)
        profiles = jnp.asarray(self._profiles)
        return jax.vmap(by_state, (0, None, None))(sizes, profiles, profiles)


def _best_response(game: DynamicGame, p: Array, payoffs: Array) -> Array:
    """Below, the axes are z for size, l for the lagged profile, and a for this period's."""
    own, joint = _play(game, p)
    by_state, firms = (*own.shape[:2], p.shape[1]), p.shape[1]

    def ahead(values: Array) -> Array:
        return jnp.tensordot(game._size_matrix, values.reshape(by_state), 1)

    def by_own_choice(x: Array) -> Array:
        return jnp.concatenate([x, x], -1) * _sides(game)

    def step(values: Array) -> Array:
        return (joint @ ahead(values)).reshape(p.shape)

    now = jnp.einsum("zla,zlak->zlk", joint, by_own_choice(payoffs))
    flows = now[..., :firms] + now[..., firms:] + _mean_shock(p.reshape(by_state), game.shocks)
    matrix = _matrix(game, joint)
    values = markov.relative_values(flows.reshape(p.shape), game.discount, matrix, step)
    # Dividing by a firm's own probability conditions on its choice.
    given = (now + game.discount * (joint @ by_own_choice(ahead(values)))) * jnp.exp(-own)
    return (given[..., :firms] - given[..., firms:]).reshape(p.shape)


def _play(game: DynamicGame, p: Array) -> tuple[Array, Array]:
    """The log-probabilities of each firm's two choices, and the probability of each profile."""
    p = p.reshape(-1, *game._profiles.shape)
    own = log_probability(jnp.concatenate([p, -p], -1), game.shocks)
    own = jnp.maximum(own, _LOWEST_LOG_PROBABILITY)
    return own, jnp.exp(own @ _sides(game).T)


def _sides(game: DynamicGame) -> np.ndarray:
    """For each profile, which firms are active and then which are not."""
    return np.hstack([game._profiles, 1 - game._profiles])


def _matrix(game: DynamicGame, joint: Array) -> Array:
    matrix = game._size_matrix[:, None, :, None] * joint[:, :, None, :]
    return matrix.reshape(game.n_states, game.n_states)


def _mean_shock(p: Array, shocks: str) -> Array:
    """The expected shock of the chosen action, up to a constant."""
    if shocks == "logit":
        return -choice_loglik(p, probability(p, shocks), shocks)
    return jnp.exp(-(p**2) / 2) / math.sqrt(2 * math.pi)


def _index(chances: Array, shocks: str) -> Array:
    return (
        jnp.log(chances / (1 - chances)) if shocks == "logit" else jax.scipy.special.ndtri(chances)
    )
