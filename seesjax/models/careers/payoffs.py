"""The formulas, evaluated in every state."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Formula
from seesjax.extend import PERIOD, Frame
from seesjax.models.careers.shocks import CLOSED, Prospects
from seesjax.models.careers.space import Space, list_profiles


class Terms(NamedTuple):
    """A formula's `matrix`, with axes for the period, for what else it reads, and for its terms.

    The first has length 1 unless it reads the period. `places` has each profile's on the second.
    """

    matrix: np.ndarray
    places: np.ndarray


def tabulate(space: Space, formula: Formula, profiles: np.ndarray, firsts: np.ndarray) -> Terms:
    """The terms at these profiles, none of which is read before its period in `firsts`."""
    columns = space.describe(profiles, [name for name in formula.columns if name != PERIOD])
    places = np.zeros(len(profiles), dtype=np.int64)
    for values in columns.values():
        codes = np.unique(getattr(values, "codes", values), return_inverse=True)[1]
        places = np.unique(places * (codes.max() + 1) + codes, return_inverse=True)[1]
    heads = np.unique(places, return_index=True)[1]
    periods = np.arange(space.horizon if PERIOD in formula.columns else 1)
    rows = np.tile(heads, len(periods))
    states = {name: values[rows] for name, values in columns.items()}
    frame = Frame(states | {PERIOD: np.maximum(periods.repeat(len(heads)), firsts[rows])})
    try:
        matrix = formula.bind(frame).matrix(frame)
    except DataError as error:
        raise DataError(
            f"The formula {formula.text!r} must have a value in every state that a career can "
            f"reach, seen or not. In the table of those states: {error}"
        ) from None
    return Terms(matrix.reshape(len(periods), len(heads), -1), places.astype(np.int32))


@functools.lru_cache(maxsize=64)
def first_terms(space: Space, formula: Formula, count: int) -> Terms:
    """The terms at the first `count` profiles."""
    listed = list_profiles(space)
    return tabulate(space, formula, listed.table[:count], listed.first_periods[:count])


class Payoffs(NamedTuple):
    """What each job's wage formula, and then each choice's reward, comes to at some θ."""

    values: list[Array]
    places: list[np.ndarray | None]
    allowed: np.ndarray
    discount: Any

    @staticmethod
    def of(
        terms: Sequence[Terms], coefficients: Sequence[Array], allowed: np.ndarray, discount: Any
    ) -> "Payoffs":
        values, places = [], []
        for (matrix, own), beta in zip(terms, coefficients, strict=True):
            # What no period changes is spread over the profiles once, and not in each period.
            values.append(matrix @ beta if len(matrix) > 1 else (matrix[0] @ beta)[own])
            places.append(own if len(matrix) > 1 else None)
        return Payoffs(values, places, allowed, discount)

    def at(self, period: Array, profiles: Any, future: Array) -> Prospects:
        """The prospects at these profiles, given the value of where each choice leads."""

        def pick(table: Any) -> Any:
            return (table if isinstance(profiles, slice) else jnp.asarray(table))[..., profiles]

        now = jnp.stack(
            [
                pick(values) if places is None else values[period, pick(places)]
                for values, places in zip(self.values, self.places, strict=True)
            ]
        )
        jobs = len(now) - len(future)
        rest = jnp.where(pick(self.allowed), now[jobs:] + self.discount * future, CLOSED)
        return Prospects(now[:jobs], rest)
