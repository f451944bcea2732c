"""The actions of a `DynamicChoice`: their labels, their payoffs, and which can be taken."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, ModelError
from seesjax.extend import Frame, Theta, scalars
from seesjax.models.choice import bellman
from seesjax.models.choice.grids import Grid, as_grid, is_text, locate

if TYPE_CHECKING:
    from seesjax.models.choice.dynamic_choice import DynamicChoice


def as_labels(labels: Any) -> Grid | None:
    return None if labels is None else as_grid(labels, "`action_labels`")


def tabulate(model: "DynamicChoice", payoffs: Any) -> Array:
    """What `utility` returned, as a table whose last axes are (actions, states)."""
    name, states = f"{type(model).__name__}.utility", model.n_states
    if isinstance(payoffs, Mapping):
        if set(payoffs) != set(model._labels):
            raise ModelError(f"{name} must give payoffs for {model._labels}, not {tuple(payoffs)}.")
        parts = jnp.broadcast_arrays(np.zeros(states), *(payoffs[each] for each in model._labels))
        payoffs = jnp.stack(parts[1:], axis=-1)
    utility, shape = jnp.asarray(payoffs, dtype=float), (states, model.n_actions)
    if utility.shape not in (shape, model._periods + shape):
        timed = f", or {model._periods + shape} with the periods" if model._periods else ""
        raise ModelError(
            f"{name} must return shape (states, actions), here {shape}{timed}, "
            f"but returned {utility.shape}."
        )
    return jnp.where(bellman.allowed(utility), utility, bellman.RULED_OUT).swapaxes(-1, -2)


def read(model: "DynamicChoice", frame: Frame) -> np.ndarray:
    """Each row's action, from 0. One that the model rules out is refused."""
    column, labels = model.action_column, model.action_labels
    if labels is None or (is_text(labels) and frame.has_numbers(column)):
        taken = frame.integer(column, 0, model.n_actions - 1)
    else:
        taken = locate(frame, column, labels)
    barred = _ruled_out(model)
    if barred is None:
        return taken
    if barred.all(axis=1).any():
        raise ModelError(
            f"{type(model).__name__}.utility rules out every action where "
            f"{_describe(model, barred.all(axis=1).argmax())}. Leave one, even if it never occurs."
        )
    cells = np.asarray(model._cell(model.encode_covariates(frame)))
    wrong = barred[cells, taken]
    if wrong.any():
        raise DataError(
            f"Column {column!r} has {model._labels[taken[wrong][0]]!r} in {frame.where(wrong)}, "
            f"but the model rules that action out where {_describe(model, cells[wrong][0])}."
        )
    return taken


def _ruled_out(model: "DynamicChoice") -> np.ndarray | None:
    """The actions that are barred whatever θ is, shape (cells, actions), or None if none is."""
    start, lower, upper = np.array([(p.start, p.lower, p.upper) for p in scalars(model)], float).T
    start = start.clip(lower, upper)
    # At its start alone, a payoff such as log θ may be −∞.
    nearby = (start.clip(lower, upper - 1e-3) + np.minimum(start + 1e-3, upper)) / 2
    barred: Any = True
    for theta in start, nearby:
        try:
            payoffs = model._payoffs(Theta(jnp.asarray(theta), model.names))
        except (TypeError, IndexError, AttributeError, ValueError, KeyError):
            # The fit is about to trace `utility`, and explains its faults better.
            return None
        barred = barred & (np.asarray(payoffs) == bellman.RULED_OUT).swapaxes(-1, -2)
        if not barred.any():
            return None
    return np.broadcast_to(barred, model._periods + barred.shape[-2:]).reshape(model._n_cells, -1)


def _describe(model: "DynamicChoice", cell: Any) -> str:
    period, state = divmod(int(cell), model.n_states)
    columns = model.transitions.decode_state(np.array([state]))
    values = [period] * len(model._periods) + [each.item() for each in columns.values()]
    return " and ".join(f"{n} is {v!r}" for n, v in zip(model.covariates, values, strict=True))
