"""Read a panel of careers, and refuse one that no career could produce."""

from collections.abc import Callable
from typing import Any

import numpy as np

from seesjax import DataError
from seesjax.extend import PERIOD, Frame
from seesjax.models.careers.space import LAST, YEARS, Space, list_profiles

UNIT, CHOICE, WAGE = "unit", "choice", "wage"


class Panel:
    """The checked rows. `space` has gained any new combinations of traits."""

    def __init__(self, space: Space, frame: Frame) -> None:
        self.frame, self.space = frame, space
        # Rows that only begin careers need no period.
        timed = PERIOD in frame or CHOICE in frame
        self.periods: Any = frame.numeric(PERIOD) if timed else np.zeros(frame.n_rows)
        if timed:
            self.periods = self._whole(PERIOD, space.horizon - 1, "one less than `horizon`")
        years = [
            self._whole(YEARS + choice, cap, "`most_years`")
            for choice, cap in zip(space.counted, space.caps, strict=True)
        ]
        self.profiles = np.column_stack([self._groups(), self._last(), *years]).astype(np.int64)
        self.periods = self.periods.astype(np.int64)

    def numbers(self) -> np.ndarray:
        """Each row's profile, by its number."""
        listed = list_profiles(self.space)
        found = [listed.numbers.get(each, -1) for each in map(tuple, self.profiles.tolist())]
        numbers = np.array(found)
        self._refuse(
            (numbers < 0) | (numbers >= listed.counts[self.periods]),
            lambda _: (
                "no career in the data that the model has met leads to this state. To predict for "
                "it, pass `model=result.model.bind(seesjax.extend.Frame(rows))`"
            ),
        )
        return numbers

    def entries(self) -> np.ndarray:
        """The distinct (period, *profile) of the rows that do not follow from the row before."""
        fresh = np.ones(self.frame.n_rows, dtype=bool)
        if CHOICE in self.frame and UNIT in self.frame and not self.frame.missing(CHOICE).any():
            self.choices()
            earlier, later = self._pairs()
            fresh[later] = self.periods[later] > self.periods[earlier] + 1
        return np.unique(np.column_stack([self.periods, self.profiles])[fresh], axis=0)

    def choices(self) -> np.ndarray:
        """Each row's choice, by its number, once they all agree with the states."""
        space, column = self.space, self.frame.categorical(CHOICE)
        labels = [_label(each) for each in column.categories.tolist()]
        known = np.array([space.choices.index(x) if x in space.choices else -1 for x in labels])
        taken = known[column.codes]
        self._refuse(
            taken < 0,
            lambda i: f"the choice {labels[column.codes[i]]!r} is not one of {list(space.choices)}",
        )
        self._refuse(
            ~space.allows(self.profiles)[taken, np.arange(len(taken))],
            lambda i: f"the choice is {space.choices[taken[i]]!r}, whose `most_years` are used up",
        )
        if UNIT in self.frame:
            self._require_consistent(taken)
        return taken

    def wages(self, taken: np.ndarray, jobs: int) -> np.ndarray:
        """The wages, with NaN where none was seen."""
        wages = np.full(len(taken), np.nan)
        if jobs or WAGE in self.frame:
            (seen,) = np.nonzero(~self.frame.missing(WAGE))
            wages[seen] = self.frame.take(seen).numeric(WAGE) if len(seen) else []
        advice = "Leave it empty"
        self._refuse(
            ~np.isnan(wages) & (taken >= jobs),
            lambda i: (
                f"there is a wage of {wages[i]:g}, but the choice "
                f"{self.space.choices[taken[i]]!r} pays none. {advice}"
            ),
        )
        self._refuse(
            wages <= 0,
            lambda i: (
                f"the wage is {wages[i]:g}, which is not positive. {advice} if it was not seen"
            ),
        )
        return wages

    def _require_consistent(self, taken: np.ndarray) -> None:
        space, (earlier, later) = self.space, self._pairs()
        before = np.arange(len(taken))
        before[later] = earlier
        follows, unseen = before != np.arange(len(taken)), self.periods - self.periods[before] - 1
        self._refuse(follows & (unseen < 0), lambda _: "there is more than one row")

        def contradicts(name: str, wrong: np.ndarray, values: Any) -> None:
            self._refuse(
                follows & wrong,
                lambda i: (
                    f"{name!r} is {values[i]}, but it was {values[before[i]]} in period "
                    f"{self.periods[before[i]]}, when the choice was "
                    f"{space.choices[taken[before[i]]]!r}. {rule}"
                ),
            )

        columns = space.describe(self.profiles, [*space.traits, *space.columns])
        rule = f"A trait must stay fixed. For age, use {PERIOD!r}"
        for name in space.traits:
            contradicts(name, np.asarray(columns[name] != columns[name][before]), columns[name])
        rule, gained = "Years count the choices of earlier periods", 0
        for choice in space.counted:
            years = columns[YEARS + choice]
            extra = years - years[before] - (taken[before] == space.choices.index(choice))
            gained += extra
            contradicts(YEARS + choice, (extra < 0) | (gained > unseen), years)
        rule = "It marks the choice of the period before"
        for choice in space.remembered:
            marked, chose = columns[LAST + choice], taken[before] == space.choices.index(choice)
            contradicts(LAST + choice, (unseen == 0) & (marked != chose), marked)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each row that has a later one of the same person, and of that one."""
        units = self.frame.labels(UNIT)
        order = np.lexsort((self.periods, units))
        same = np.diff(units[order]) == 0
        return order[:-1][same], order[1:][same]

    def _whole(self, name: str, most: int | None, reason: str = "") -> np.ndarray:
        values = self.frame.numeric(name)
        span = "0 or more" if most is None else f"from 0 to {most}" + f", {reason}" * bool(reason)
        self._refuse(
            (values != np.rint(values))
            | (values < 0)
            | (values > (2**31 if most is None else most)),
            lambda i: f"{name!r} is {values[i]:g}, but must be a whole number, {span}",
        )
        return values

    def _last(self) -> np.ndarray:
        last = np.zeros(self.frame.n_rows)
        for choice in self.space.remembered:
            marked = self._whole(LAST + choice, 1) == 1
            self._refuse(marked & (last > 0), lambda _: "several choices are marked as the last")
            last[marked] = self.space.last_after(choice)
        return last

    def _groups(self) -> np.ndarray:
        frame, space = self.frame, self.space
        if not space.traits:
            self.space = space._replace(groups=((),))
            return np.zeros(frame.n_rows)
        codes = np.column_stack([frame.labels(name) for name in space.traits])
        _, heads, places = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        columns = [
            np.asarray((frame.numeric if frame.has_numbers(x) else frame.categorical)(x), object)
            for x in space.traits
        ]
        found = list(zip(*(column[heads].tolist() for column in columns), strict=True))
        numbers = {group: j for j, group in enumerate(dict.fromkeys([*space.groups, *found]))}
        self.space = space._replace(groups=tuple(numbers))
        return np.array([numbers[group] for group in found])[places.ravel()]

    def _refuse(self, wrong: np.ndarray, cause: Callable[[int], str]) -> None:
        if wrong.any():
            first, who = int(np.argmax(wrong)), "In"
            if UNIT in self.frame:
                (label,) = np.asarray(self.frame.categorical(UNIT))[[first]].tolist()
                who = f"For {UNIT} {label!r} in"
            place = f"period {self.periods[first]:g}, {cause(first)}"
            raise DataError(f"{who} {place}. See {self.frame.where(wrong)}.")


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
