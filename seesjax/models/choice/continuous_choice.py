"""Single-agent dynamic discrete choice with a continuous state and logit shocks."""

import abc
import contextlib
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import ContinuousModel, DataError, ModelError
from seesjax.extend import Data, Frame, Function, Row, Theta, require_variation
from seesjax.models import markov
from seesjax.models.choice.bellman import expected_maximum, log_policy
from seesjax.models.choice.innovations import Shock

# Simulated agents live this many periods unobserved, and are then seen at intervals.
_BURN_IN = 500
_INTERVAL = 10
_VISITS = 25


class ContinuousChoice(markov.Discounted, ContinuousModel):
    """An agent sees a continuous state and takes `decision`, from 0, in every period for ever.

    A subclass lists its `parameters` and `covariates` (the state's columns), and writes `domain`,
    `utility` and `next_state`. A next state beyond the domain is moved to its edge.

    The unknown p(x) holds each action's expected value of the next state, less that of action 0
    at the domain's centre. That stays well scaled as the discount nears 1.

    Args:
        shock: The distribution of what `next_state` leaves to chance.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
    """

    shock: Shock
    discount: Any = eqx.field(converter=markov.as_discount)

    def __check_init__(self) -> None:
        if not isinstance(self.shock, Shock):
            raise TypeError(f"shock must be a NormalShock or EmpiricalShock, not {self.shock!r}.")
        if self.shock.column in ("decision", *self.covariates):
            raise ModelError(f"The shock needs a column of its own, not {self.shock.column!r}.")

    @abc.abstractmethod
    def utility(self, state: Array, theta: Theta) -> Array:
        """This period's payoff of each action before its logit shock, shape (actions,)."""

    @abc.abstractmethod
    def next_state(self, state: Array, action: int, shock: Array) -> Array:
        """Next period's state. `action` is a Python integer, so `if` may test it."""

    @property
    def n_actions(self) -> int:
        def utility(state: Array, theta: Array) -> Array:
            return jnp.asarray(self.utility(state, Theta(theta, self.names)))

        shape = jax.eval_shape(utility, np.zeros(len(self.covariates)), np.zeros(len(self.names)))
        if shape.ndim != 1 or shape.size < 2:
            raise ModelError(
                f"{type(self).__name__}.utility must return a payoff for each of at least two "
                f"actions, but returned shape {shape.shape}."
            )
        return shape.size

    @property
    def outcomes(self) -> tuple[str, ...]:
        return ("decision", self.shock.column) if self.shock.column else ("decision",)

    def psi(self, p: Function, theta: Theta, state: Array) -> Array:
        """The Bellman operator on expected values."""

        def expected(state: Array, actions: int) -> Array:
            def values(shock: Array) -> Array:
                following = jnp.stack([self._move(state, k, shock) for k in range(actions)])
                return jax.vmap(lambda at: self._values(p, theta, at))(following)

            return (
                expected_maximum(jax.vmap(values, out_axes=2)(self.shock.nodes))
                @ self.shock.weights
            )

        lower, upper = self._limits()
        centre = (lower + upper) / 2
        self._require_indices_in_range(centre, theta)
        return expected(state, self.n_actions) - expected(jnp.asarray(centre), 1)

    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        values = self._values(p, theta, self.state(row))
        return jax.nn.one_hot(row["decision"], len(values)) @ log_policy(values[:, None])[:, 0]

    def guess(self, theta: Theta, state: Array) -> Array:
        return jnp.zeros(self.n_actions)

    def calibrate(self, data: Data, weights: Array) -> Self:
        return eqx.tree_at(lambda model: model.shock, self, self.shock.calibrate(data, weights))

    def draw_states(self, key: Array, n: int, p: Function, theta: Theta) -> Data:
        """States near the steady state, from agents who start anywhere in the domain."""
        agents, unseen, actions = math.ceil(n / _VISITS), _BURN_IN // _INTERVAL, self.n_actions

        def move(state: Array, action: Array, shock: Array) -> Array:
            return jnp.stack([self._move(state, each, shock) for each in range(actions)])[action]

        def period(states: Array, key: Array) -> tuple[Array, None]:
            return jax.vmap(move)(states, *self._act(key, p, theta, states)), None

        def visit(states: Array, key: Array) -> tuple[Array, Array]:
            states, _ = lax.scan(period, states, jax.random.split(key, _INTERVAL))
            return states, states

        start_key, life_key = jax.random.split(key)
        lower, upper = (limit[None] for limit in self._limits())
        first = jax.random.uniform(start_key, (agents, lower.size), minval=lower, maxval=upper)
        _, seen = lax.scan(visit, first, jax.random.split(life_key, unseen + _VISITS))
        return dict(zip(self.covariates, seen[unseen:].reshape(-1, lower.size)[:n].T, strict=True))

    def draw_outcomes(self, key: Array, p: Function, theta: Theta, data: Data) -> Data:
        actions, shocks = self._act(key, p, theta, jax.vmap(self.state)(data))
        return dict(zip(self.outcomes, (actions, shocks[:, 0]), strict=False))

    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        chances = jax.nn.softmax(self._values(p, theta, self.state(row)))
        return {f"decision={action}": chance for action, chance in enumerate(chances)}

    def encode_covariates(self, frame: Frame) -> Data:
        data = {name: frame.numeric(name) for name in self.covariates}
        for (name, values), lower, upper in zip(data.items(), *self._limits(), strict=True):
            outside = (values < lower) | (values > upper)
            if outside.any():
                raise DataError(
                    f"Column {name!r} must lie in the model's domain, {lower:.15g} to "
                    f"{upper:.15g}, but has {values[outside][0]:.15g} in {frame.where(outside)}."
                )
        return data

    def encode_outcomes(self, frame: Frame) -> Data:
        data: Data = {name: frame.numeric(name) for name in self.outcomes[1:]}
        return data | {"decision": frame.integer("decision", 0, self.n_actions - 1)}

    def check(self, data: Data, free: np.ndarray) -> None:
        if free.any():
            require_variation(data["decision"], "decision")

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (np.asarray(limit, dtype=float) for limit in self.domain())
        shape = (len(self.covariates),)
        fits = {lower.shape, upper.shape} <= {(), shape}
        if not (fits and np.all((lower < upper) & np.isfinite(upper - lower))):
            raise ModelError(
                f"{type(self).__name__}.domain must give finite lower and upper limits, each one "
                f"number or one for each of {self.covariates}, but gave {lower} and {upper}."
            )
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)

    def _require_indices_in_range(self, state: Any, theta: Theta) -> None:
        """Try the subclass's functions on NumPy arrays, since JAX clamps a stray index silently."""
        shock: Any = np.zeros(self.shock.nodes.shape[1])
        try:
            # What only JAX arrays can do is no mistake, and ends the trial.
            with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError):
                for action in range(self.n_actions):
                    self.next_state(state, action, shock)
                self.utility(state, theta)
        except (IndexError, ModelError) as caught:
            error = caught.__cause__ or caught
            if not isinstance(error, IndexError):
                return
            raise ModelError(
                f"{type(self).__name__} has a state of {state.size} element(s) and a shock of "
                f"{shock.size}, but `next_state` or `utility` reads beyond them: {error}."
            ) from error

    def _values(self, p: Function, theta: Theta, state: Array) -> Array:
        return jnp.asarray(self.utility(state, theta)) + self.discount_at(theta) * p(state)

    def _move(self, state: Array, action: int, shock: Array) -> Array:
        following = jnp.atleast_1d(jnp.asarray(self.next_state(state, action, shock), dtype=float))
        if following.shape != state.shape:
            raise ModelError(
                f"{type(self).__name__}.next_state must return shape {state.shape}, like the "
                f"state, but returned {following.shape} for action {action}."
            )
        return jnp.clip(following, *self._limits())

    def _act(self, key: Array, p: Function, theta: Theta, states: Array) -> tuple[Array, Array]:
        """An action at each state, and the shock that follows it."""
        action_key, shock_key = jax.random.split(key)
        chances = jax.vmap(lambda state: jax.nn.softmax(self._values(p, theta, state)))(states)
        return markov.draw_rows(action_key, chances), self.shock.draw(shock_key, len(states))
