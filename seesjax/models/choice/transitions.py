"""How a single agent's state moves, given its action."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError
from seesjax.extend import Data, Frame, Watched
from seesjax.models.markov import as_distributions, as_numbers, draw_rows, draw_steady_states

_NARROWEST_BAND = 16


class Motion(Watched):
    """A law of motion, given or estimated from one column of the data."""

    column: eqx.AbstractClassVar[str]
    estimate: eqx.AbstractVar[bool]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of actions and of states."""

    @property
    def periods(self) -> int | None:
        """For how many periods the law is given, if it changes over time."""
        return None

    @abc.abstractmethod
    def expect(self, values: Array, period: Any = None) -> Array:
        """Next period's mean of `values`, shape (actions, states)."""

    def relative(self, values: Array) -> Array:
        """Values over the states, less the level that no choice depends on."""
        return values - values[..., :1]

    def matrix(self, policy: Array) -> Array:
        """The transition matrix under choice probabilities of shape (actions, states)."""
        by_action = jax.vmap(self.expect, out_axes=-1)(jnp.eye(self.shape[1]))
        return jnp.sum(policy[..., None] * by_action, axis=0)

    def calibrate(self, data: Data, weights: Array) -> Self:
        """The law to estimate θ with."""
        if not self.estimate:
            return self
        action = jnp.argmax(data["chosen"], axis=1)
        return self.fitted(data["state"], action, data[self.column], weights)

    def fitted(self, state: Array, action: Array, moves: Array, weights: Array) -> Self:
        """The law with the sample's frequencies."""
        return self

    # Simulation

    @abc.abstractmethod
    def draw(self, key: Array, state: Array, action: Array, period: Any = None) -> Array:
        """Draw the column."""

    def following(self, state: Array, action: Array, moves: Array) -> Array:
        """The next state, given the column."""
        return moves

    def draw_steady(self, key: Array, n: int, policy: Array) -> Array:
        """States from the long-run distribution under choice probabilities."""
        return draw_steady_states(key, n, self.matrix(policy))

    # The data's columns

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that hold the state."""
        return ("state",)

    def coordinates(self) -> np.ndarray | None:
        """Each state's position, shape (states, columns), if it has more than a number."""
        return None

    def bind(self, frame: Frame) -> Self:
        """Make room for what the column holds."""
        return self

    def encode_state(self, frame: Frame) -> np.ndarray:
        return frame.integer("state", 0, self.shape[1] - 1)

    def decode_state(self, state: np.ndarray) -> dict[str, np.ndarray]:
        return {"state": state}

    def encode(self, frame: Frame, action: np.ndarray | None = None) -> np.ndarray:
        """Read and check the column. `action` is by default the column `decision`."""
        return frame.integer(self.column, 0, self.shape[1] - 1)

    def decode_moves(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        return {self.column: moves}


class Transitions(Motion):
    """Transition probabilities by action and state.

    Args:
        probabilities: Shape (actions, states, states), or that of `next_states`.
        next_states: For sparse transitions, the states that can follow, shape (actions, states, K).
        estimate: Whether a fit takes the frequencies of the column `next_state` instead. The
            given probabilities then serve for simulation, and for each pair of a state and an
            action that the data lack.
    """

    column = "next_state"

    probabilities: Any
    next_states: Any
    estimate: bool = eqx.field(static=True)

    def __init__(self, probabilities: Any, next_states: Any = None, estimate: bool = False) -> None:
        axes = ("actions", "states", "next states")
        self.probabilities = as_distributions(probabilities, "`transitions`", axes)
        self.estimate = bool(estimate)
        actions, states, following = shape = self.probabilities.shape
        if actions < 2 or (next_states is None and following != states):
            raise ValueError(
                "`transitions` must have shape (actions, states, states) with at least two "
                f"actions, not {shape}. Sparse transitions need `next_states` too."
            )
        self.next_states = None if next_states is None else _as_states(next_states, shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.probabilities.shape[:2]

    def expect(self, values: Array, period: Any = None) -> Array:
        if self.next_states is None:
            return self.probabilities @ values
        return jnp.sum(self.probabilities * values[self.next_states], axis=-1)

    def encode(self, frame: Frame, action: np.ndarray | None = None) -> np.ndarray:
        moves = super().encode(frame, action)
        if self.next_states is not None:
            if action is None:
                action = frame.integer("decision", 0, self.shape[0] - 1)
            listed = self.next_states[action, self.encode_state(frame)]
            unlisted = np.all(listed != moves[:, None], axis=1)
            if unlisted.any():
                raise DataError(
                    f"Column {self.column!r} has {moves[unlisted][0]} in {frame.where(unlisted)}, "
                    "which `next_states` does not list for that state and decision."
                )
        return moves

    def fitted(self, state: Array, action: Array, moves: Array, weights: Array) -> Self:
        if self.next_states is not None:
            listed = jnp.asarray(self.next_states)[action, state]
            moves = jnp.argmax(listed == moves[:, None], axis=1)
        counts = jnp.zeros(self.probabilities.shape).at[action, state, moves].add(weights)
        totals = counts.sum(axis=-1, keepdims=True)
        shares = counts / jnp.where(totals > 0, totals, 1.0)
        shares = jnp.where(totals > 0, shares, self.probabilities)
        return eqx.tree_at(lambda law: law.probabilities, self, shares)

    def draw(self, key: Array, state: Array, action: Array, period: Any = None) -> Array:
        moves = draw_rows(key, jnp.asarray(self.probabilities)[action, state])
        if self.next_states is None:
            return moves
        return jnp.asarray(self.next_states)[action, state, moves]


class Renewal(Motion):
    """The state rises by a random increment, and stops at the last. Action 1 first resets it."""

    column = "increment"

    probabilities: Any
    """Of each increment from 0, padded so that similar samples share one shape."""
    n_states: int = eqx.field(static=True)
    estimate: bool = eqx.field(static=True)

    def __init__(self, probabilities: Any, n_states: int, estimate: bool) -> None:
        checked = as_distributions(probabilities, "`increments`", ("increments",))
        self.probabilities = _padded(checked, len(checked))
        self.n_states, self.estimate = n_states, estimate

    @property
    def shape(self) -> tuple[int, int]:
        return 2, self.n_states

    def expect(self, values: Array, period: Any = None) -> Array:
        # The matrix is one band of shifted rows, so the same block serves every run of states.
        width = len(self.probabilities)
        steps = np.arange(2 * width)[:, None] - np.arange(width)[None]
        block = jnp.pad(self.probabilities, (0, width))[steps]
        beyond = jnp.broadcast_to(values[-1:], (width + -self.n_states % width,))
        runs = jnp.concatenate([values, beyond]).reshape(-1, width)
        kept = (jnp.hstack([runs[:-1], runs[1:]]) @ block).ravel()[: self.n_states]
        return jnp.stack([kept, jnp.broadcast_to(kept[:1], kept.shape)])

    def encode(self, frame: Frame, action: np.ndarray | None = None) -> np.ndarray:
        # Any larger increment ends in the last state too.
        return np.minimum(frame.integer(self.column, 0), self.n_states - 1)

    def bind(self, frame: Frame) -> Self:
        if not self.estimate or self.column not in frame:
            return self
        wider = _padded(self.probabilities, int(self.encode(frame).max()) + 1)
        return eqx.tree_at(lambda law: law.probabilities, self, wider)

    def fitted(self, state: Array, action: Array, moves: Array, weights: Array) -> Self:
        counts = jax.ops.segment_sum(weights, moves, len(self.probabilities))
        # Unchecked arrays may hold an increment beyond the band, which must not be dropped.
        total = jnp.where(moves.max() < len(counts), counts.sum(), jnp.nan)
        return eqx.tree_at(lambda law: law.probabilities, self, counts / total)

    def draw(self, key: Array, state: Array, action: Array, period: Any = None) -> Array:
        chances = jnp.asarray(self.probabilities)
        return jax.random.choice(key, len(chances), state.shape, p=chances).astype(int)

    def following(self, state: Array, action: Array, moves: Array) -> Array:
        return jnp.minimum(jnp.where(action == 1, 0, state) + moves, self.n_states - 1)


def _padded(probabilities: np.ndarray, least: int) -> np.ndarray:
    """With zeros appended, up to a power of two that is at least `least`."""
    width = max(_NARROWEST_BAND, len(probabilities), least)
    return np.pad(probabilities, (0, 2 ** (width - 1).bit_length() - len(probabilities)))


def _as_states(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    states = as_numbers(values, "`next_states`")
    if states.shape != shape:
        raise ValueError(
            f"`next_states` must have the shape of the probabilities, {shape}, not {states.shape}."
        )
    wrong = ~np.isin(states, np.arange(shape[1]))
    if wrong.any():
        raise ValueError(
            f"`next_states` must hold states from 0 to {shape[1] - 1}, but has "
            f"{states[wrong][0]:g} at {np.argwhere(wrong)[0].tolist()}."
        )
    return states.astype(np.int64)
