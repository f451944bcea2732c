"""The states that people can reach.

A *profile* is a state without its period: a person's traits, last choice and years of experience.
Profiles are numbered in the order in which they can first be reached. So each period's states are
the first so many profiles, and where a choice leads is the same in every period.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seesjax.extend import require_memory

YEARS, LAST = "years_", "last_"
# About as many numbers are held for each state, and for each profile, while derivatives are taken.
_PER_STATE, _PER_PROFILE = 4, 30


class Space(NamedTuple):
    """What the states are made of. A profile is (group, last, *years).

    Attributes:
        counted: The choices whose years matter, and `caps` the most years of each, or None.
        remembered: The choices that matter as the last one. `last` counts them from 1.
        groups: The values of the `traits` that occur together.
        entries: Each (period, *profile) from which the other states follow.
    """

    choices: tuple[str, ...]
    horizon: int
    counted: tuple[str, ...]
    caps: tuple[int | None, ...]
    remembered: tuple[str, ...]
    traits: tuple[str, ...]
    groups: tuple[tuple[Any, ...], ...] = ()
    entries: tuple[tuple[int, ...], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that change during a career."""
        return (*(YEARS + x for x in self.counted), *(LAST + x for x in self.remembered))

    def last_after(self, choice: str) -> int:
        return self.remembered.index(choice) + 1 if choice in self.remembered else 0

    def after(self, profiles: np.ndarray, choice: str) -> np.ndarray:
        moved = profiles + np.array([0, 0, *(choice == each for each in self.counted)])
        moved[:, 1] = self.last_after(choice)
        return moved

    def allows(self, profiles: np.ndarray) -> np.ndarray:
        """Which choices are open, shape (choices, profiles)."""
        allowed = np.ones((len(self.choices), len(profiles)), dtype=bool)
        for choice, cap, years in zip(self.counted, self.caps, profiles.T[2:], strict=True):
            if cap is not None:
                allowed[self.choices.index(choice)] = years < cap
        return allowed

    def describe(self, profiles: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
        """These columns of the profiles, as the data would hold them."""

        def column(name: str) -> Any:
            if name in self.traits:
                values = pd.Series([group[self.traits.index(name)] for group in self.groups])
                numeric = pd.api.types.is_float_dtype(values)
                return (values.array if numeric else pd.Categorical(values))[profiles[:, 0]]
            if (place := self.columns.index(name)) < len(self.counted):
                return profiles[:, 2 + place]
            return 1 * (profiles[:, 1] == place - len(self.counted) + 1)

        return {name: column(name) for name in names}

    def entered_at(self, entries: np.ndarray) -> "Space":
        """With room for these entries too."""
        wanted = {*self.entries, *map(tuple, entries.tolist())}
        wider = self._replace(entries=tuple(sorted(wanted)))
        return self._replace(entries=list_profiles(wider).entries)


class Profiles(NamedTuple):
    """`counts` has each period's number of states, and `successors` a row for each choice.

    `entries` are those of the space that do not follow from the others.
    """

    table: np.ndarray
    numbers: dict[tuple[int, ...], int]
    counts: np.ndarray
    successors: np.ndarray
    entries: tuple[tuple[int, ...], ...]

    @property
    def first_periods(self) -> np.ndarray:
        return np.searchsorted(self.counts, np.arange(len(self.table)), side="right")


@functools.lru_cache(maxsize=8)
def list_profiles(space: Space) -> Profiles:
    _require_room(*_count_at_least(space))
    numbers: dict[tuple[int, ...], int] = {}
    counts, tables, successors, needed = [0], [], [], []
    for period in range(space.horizon):
        for entry in space.entries:
            if entry[0] == period and entry[1:] not in numbers:
                numbers[entry[1:]] = len(numbers)
                needed.append(entry)
        fresh = np.array(list(itertools.islice(numbers, counts[-1], None)), dtype=np.int64)
        fresh = fresh.reshape(-1, 2 + len(space.counted))
        counts.append(len(numbers))
        _require_room(sum(counts) + (space.horizon - period - 1) * len(numbers), len(numbers))
        ahead = np.zeros((len(space.choices), len(fresh)), dtype=np.int32)
        allowed = space.allows(fresh) & (period + 1 < space.horizon)
        for row, choice, marks in zip(ahead, space.choices, allowed, strict=True):
            moved = map(tuple, space.after(fresh[marks], choice).tolist())
            row[marks] = [numbers.setdefault(each, len(numbers)) for each in moved]
        tables.append(fresh)
        successors.append(ahead)
    table, following = np.vstack(tables), np.hstack(successors)
    return Profiles(table, numbers, np.array(counts[1:]), following, tuple(needed))


def _count_at_least(space: Space) -> tuple[int, int]:
    """The states and profiles that follow from each group's first entry, by years alone."""
    firsts = {entry[1]: (entry[0], entry[3:]) for entry in reversed(space.entries)}
    states = profiles = 0.0
    for period, years in firsts.values():
        left = space.horizon - period
        ways = np.ones(left)
        for cap, start in zip(space.caps, years, strict=True):
            ways = np.convolve(ways, np.ones(left if cap is None else cap - start + 1))[:left]
        states, profiles = states + ways.sum(), profiles + ways[-1]
    return int(states), int(profiles)


def _require_room(states: int, profiles: int) -> None:
    require_memory(
        _PER_STATE * states + _PER_PROFILE * profiles,
        f"These careers have at least {states:,} states, and",
        "Shorten the `horizon`, let the formulas read fewer kinds of years, or round the traits "
        "to fewer values: each combination of traits has its own states.",
    )
