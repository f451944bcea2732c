"""A state made of named columns, each with its own values and its own law of motion."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.extend import PERIOD, Frame
from seesjax.models.choice.grids import Grid, as_grid, is_text, locate
from seesjax.models.choice.transitions import Motion
from seesjax.models.markov import as_distributions, as_numbers, draw_rows

_ACTION = "decision"
_MOST_DENSE = 1000
_MOST_STEPS = 20_000


class State:
    """One column of the state of a `DynamicChoice`.

    Args:
        values: The values that it takes in the data, as numbers or as strings.
        transitions: The chance of each next value, on the last axis. Without it the column is
            constant for a unit.
        given: What each of the other axes runs over: "decision", "period", a column of the state,
            or "next_<column>" for the next value of a column listed earlier. By default they are
            the column itself, after "decision" if there are two.
    """

    def __init__(
        self, values: Any, transitions: Any = None, given: Sequence[str] | None = None
    ) -> None:
        self.values = as_grid(values, "A State's `values`")
        if transitions is None and given is not None:
            raise ValueError("A State with `given` needs `transitions` too.")
        self.transitions = None if transitions is None else as_numbers(transitions, "`transitions`")
        self.given = given if given is None else (given,) if isinstance(given, str) else (*given,)


class _Factor(eqx.Module):
    """One column's law under one action, with a name for each axis. The next value is last."""

    chances: Any
    axes: tuple[str, ...] = eqx.field(static=True)

    def at(self, known: dict[str, Any]) -> tuple[Array, list[str]]:
        """The chances where some axes have known positions, and the names of the other axes."""
        index = tuple(known.get(axis, slice(None)) for axis in self.axes)
        return jnp.asarray(self.chances)[index], [axis for axis in self.axes if axis not in known]


class Columns(Motion):
    """Every combination of the columns' values is a state, with the last column varying fastest.

    No matrix over whole states is formed: an expectation sums over one column at a time.
    """

    column = "next_state"
    estimate = False

    grids: tuple[tuple[str, Grid], ...] = eqx.field(static=True)
    factors: tuple[tuple[_Factor, ...], ...]
    """For each action, the law of each column that moves."""
    n_periods: int | None = eqx.field(static=True)

    def __init__(self, states: Mapping[str, State]) -> None:
        for name, state in states.items():
            if not isinstance(state, State):
                raise TypeError(
                    f"transitions[{name!r}] must be a State, not {type(state).__name__}."
                )
            if name in (_ACTION, PERIOD) or not isinstance(name, str):
                raise ValueError(f"A column of the state cannot be named {name!r}.")
        self.grids = tuple((name, state.values) for name, state in states.items())
        sizes = {name: len(state.values) for name, state in states.items()}
        moving = [name for name, state in states.items() if state.transitions is not None]
        laws = [_checked(name, states[name], sizes) for name in moving]
        if sizes.get(_ACTION, 0) < 2:
            raise ValueError(
                'Some State must have `transitions` given "decision", for at least two actions.'
            )
        constant = [name for name in states if name not in moving]
        self.factors = tuple(
            tuple(_under(action, law, constant) for law in laws) for action in range(sizes[_ACTION])
        )
        self.n_periods = sizes.get(PERIOD)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factors), math.prod(self._sizes.values())

    @property
    def periods(self) -> int | None:
        return self.n_periods

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._sizes)

    def expect(self, values: Array, period: Any = None) -> Array:
        sizes, ahead = self._sizes, self._ahead
        number = {axis: j for j, axis in enumerate(dict.fromkeys([*sizes, *ahead]))}

        def under(factors: tuple[_Factor, ...]) -> Array:
            terms = [each.at({PERIOD: period}) for each in factors]
            terms.append((values.reshape(*sizes.values()), ahead))
            read = [name for name in sizes if any(name in axes for _, axes in terms)]
            operands = [x for table, axes in terms for x in (table, [number[a] for a in axes])]
            mean = jnp.einsum(*operands, [number[name] for name in read])
            mean = mean.reshape([size if name in read else 1 for name, size in sizes.items()])
            return jnp.broadcast_to(mean, tuple(sizes.values())).ravel()

        return jnp.stack([under(factors) for factors in self.factors])

    def relative(self, values: Array) -> Array:
        """No unit passes between values of a constant column, so each has a level of its own."""
        table = values.reshape(*values.shape[:-1], *self._sizes.values())
        first = [slice(None if axis in self._sizes else 1) for axis in self._ahead]
        return (table - table[..., *first]).reshape(values.shape)

    def draw(self, key: Array, state: Array, action: Array, period: Any = None) -> Array:
        sizes = tuple(self._sizes.values())
        known = dict(zip(self._sizes, jnp.unravel_index(state, sizes), strict=True))
        known[PERIOD] = period
        for number, laws in enumerate(zip(*self.factors, strict=True)):
            shape = len(state), laws[0].chances.shape[-1]
            rows = jnp.stack([jnp.broadcast_to(law.at(known)[0], shape) for law in laws])
            chances = rows[action, jnp.arange(len(state))]
            known[laws[0].axes[-1]] = draw_rows(jax.random.fold_in(key, number), chances)
        return jnp.ravel_multi_index([known[axis] for axis in self._ahead], sizes, mode="clip")

    def draw_steady(self, key: Array, n: int, policy: Array) -> Array:
        size = self.shape[1]
        if size <= _MOST_DENSE:
            return super().draw_steady(key, n, policy)
        even = jnp.full(size, 1 / size)
        onward = jax.linear_transpose(lambda values: jnp.sum(policy * self.expect(values), 0), even)

        # Half of the mass waits in each step, so that a periodic chain settles too.
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            visits = (state[0] + onward(state[0])[0]) / 2
            return visits, jnp.abs(visits - state[0]).sum(), state[2] + 1

        start = even, jnp.ones(()), jnp.zeros((), int)
        visits = lax.while_loop(lambda s: (s[1] > 1e-8) & (s[2] < _MOST_STEPS), step, start)[0]
        return jax.random.choice(key, size, (n,), p=visits).astype(int)

    def encode_state(self, frame: Frame) -> np.ndarray:
        positions = [locate(frame, name, grid) for name, grid in self.grids]
        return np.asarray(np.ravel_multi_index(positions, tuple(self._sizes.values())))

    def decode_state(self, state: np.ndarray) -> dict[str, np.ndarray]:
        positions = np.unravel_index(state, tuple(self._sizes.values()))
        return {
            name: np.array(grid)[at] for (name, grid), at in zip(self.grids, positions, strict=True)
        }

    def decode_moves(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        following = zip(self._ahead, self.decode_state(moves).values(), strict=True)
        return {axis: values for axis, values in following if axis not in self._sizes}

    def coordinates(self) -> np.ndarray:
        axes = [np.arange(len(grid)) if is_text(grid) else grid for _, grid in self.grids]
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1, dtype=float).reshape(-1, len(axes))

    @property
    def _sizes(self) -> dict[str, int]:
        return {name: len(grid) for name, grid in self.grids}

    @property
    def _ahead(self) -> list[str]:
        """The axis of each column's next value. A constant column keeps its own."""
        moving = [factor.axes[-1] for factor in self.factors[0]]
        return [_next(name) if _next(name) in moving else name for name in self._sizes]


def by_period(transitions: Any) -> Columns:
    """Numbered states whose transitions have shape (periods, actions, states, states)."""
    given = PERIOD, _ACTION, "state"
    return Columns({"state": State(range(np.shape(transitions)[2]), transitions, given)})


def _next(name: str) -> str:
    return f"next_{name}"


def _checked(name: str, state: State, sizes: dict[str, int]) -> _Factor:
    """A column's law. `sizes` holds every axis known so far, and gains those that this one adds."""
    what, table = f"the `transitions` of {name!r}", np.asarray(state.transitions)
    given = ((name,) if table.ndim < 3 else (_ACTION, name)) if state.given is None else state.given
    known = list(dict.fromkeys([_ACTION, PERIOD, *sizes]))
    if len(set(given) & set(known)) < len(given) or _next(name) in known:
        raise ValueError(
            f"`given` for {name!r} must name distinct axes among {', '.join(known)}, not {given}."
        )
    axes = (*given, _next(name))
    table = as_distributions(table, what, axes)
    sizes[_next(name)] = sizes[name]
    shape = tuple(sizes.setdefault(*pair) for pair in zip(axes, table.shape, strict=True))
    if table.shape != shape:
        raise ValueError(
            f"The `transitions` of {name!r} must have shape ({', '.join(axes)}), here {shape}, "
            f"not {table.shape}."
        )
    return _Factor(table, axes)


def _under(action: int, law: _Factor, constant: list[str]) -> _Factor:
    """The law under one action, without the axes that it then ignores, as after a reset."""
    table, axes = law.chances, list(law.axes)
    for axis in law.axes[:-1]:
        position = axes.index(axis)
        first = table.take([action if axis == _ACTION else 0], position)
        if axis == _ACTION or np.all(table == first):
            table = first.squeeze(position)
            axes.remove(axis)
    # With these axes in front, no product has to transpose the table.
    order = sorted(axes, key=lambda axis: (axis != PERIOD, axis not in constant))
    return _Factor(table.transpose([axes.index(axis) for axis in order]).copy(), tuple(order))
