"""Put periods in the order of time, however they are written, or refuse to guess."""

import calendar
import re
from typing import Any

import numpy as np

from seesjax.data.frame import Frame
from seesjax.errors import DataError

PERIOD = "period"
"""The column that orders a unit's rows in time."""

_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_BACKWARDS = re.compile(r"(?<![a-z])(ago|back|bce?|before|earlier|lag|minus|pre|prior)(?![a-z])")
_YEAR_LAST = re.compile(r"([0-3]?\d[0-3]\d|[01]?\d)(19|20)\d\d")
_HALF_A_CENTURY = 50


def time_order(frame: Frame, name: str) -> np.ndarray:
    """Each row's period, numbered from 0 by time."""
    column = frame.categorical(name)
    labels = column.categories.tolist()
    if column.ordered or not any(isinstance(label, str) for label in labels):
        ranks = np.arange(len(labels)) if column.ordered else np.argsort(np.argsort(labels))
        return ranks[column.codes]
    texts = [str(label).strip() for label in labels]
    keys = None if _may_mislead(texts) else _as_numbers(texts) or _as_dates(texts)
    if keys is None:
        shown = ", ".join(map(repr, labels[:4]))
        raise DataError(
            f"Column {name!r} holds periods such as {shown}, whose order in time is not clear. "
            "Give them as numbers, as dates from pandas.to_datetime, or as an ordered Categorical."
        )
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()[column.codes]


def noting_repeats(frame: Frame, unit: str | None) -> Frame:
    """The frame, with a warning if some unit has several rows for one period."""
    if unit is None or unit not in frame or PERIOD not in frame:
        return frame
    (known,) = np.nonzero(~frame.missing(unit) & ~frame.missing(PERIOD))
    if not len(known):
        return frame
    rows = frame.take(known)
    pairs = rows.labels(unit) * rows.n_rows + rows.labels(PERIOD)
    repeated = np.ones(rows.n_rows, dtype=bool)
    repeated[np.unique(pairs, return_index=True)[1]] = False
    if repeated.any():
        frame = Frame(frame)
        frame.notes += (
            f"WARNING: the same {unit!r} and {PERIOD!r} are repeated in {rows.where(repeated)}. "
            "All of those rows count as one unit's. If they are several units, label them apart.",
        )
    return frame


def _may_mislead(labels: list[str]) -> bool:
    """Whether a larger number may be an earlier time, as in "3 years ago", "FY99" or "122019"."""
    if any(_BACKWARDS.search(label.lower()) for label in labels):
        return True
    numbers = [re.findall(r"\d+", label) for label in labels]
    for place in zip(*numbers, strict=False):
        years = sorted({int(x) for x in place if len(x) == 2})
        if all(len(x) == 2 for x in place) and np.diff(years).max(initial=0) > _HALF_A_CENTURY:
            return True
    return all(_YEAR_LAST.fullmatch(x) for x in labels) and len({x[-4:] for x in labels}) > 1


def _as_numbers(labels: list[str]) -> list[Any] | None:
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return None
    if all(re.fullmatch(r"\d\d?\.(1[5-9]|20)\d\d", label) for label in labels):
        return None  # A month or a quarter, and then its year.
    # "2020.1" and "2020.10" are two months, and as numbers they would be one.
    are_months = any(re.fullmatch(r"\d{4}\.1[0-2]", label) for label in labels)
    lengths = {len(label.partition(".")[2]) for label in labels}
    return None if are_months and len(lengths) > 1 else numbers


def _as_dates(labels: list[str]) -> list[Any] | None:
    """Each label's numbers, the largest unit first. All must follow one pattern."""
    split = [_PARTS.findall(label.lower()) for label in labels]
    patterns = {tuple("#" if x.isdigit() else "@" if x in _MONTHS else x for x in s) for s in split}
    signed = any(re.search(r"(^|\s|^[^\W\d]+)[-−]\d{1,3}$", label) for label in labels)
    if len(patterns) > 1 or (signed and "@" not in next(iter(patterns))):
        return None
    slots = [kind for kind in patterns.pop() if kind in ("#", "@")]
    table = np.array(
        [[_MONTHS.get(x) or int(x) for x in s if x.isdigit() or x in _MONTHS] for s in split]
    )
    if not slots or slots == ["@"]:
        # Months alone do not say in which of them the year of the study begins.
        return None
    if np.sum(np.ptp(table, axis=0) > 0) <= 1 and "@" not in slots:
        return table.tolist()
    years = [j for j in range(len(slots)) if table[:, j].min() >= 1000]
    if len(years) != 1:
        return None
    rest = [j for j in range(len(slots)) if j != years[0]]
    if years[0] > 0 and len(rest) > 1:
        months = [j for j in rest[:2] if slots[j] == "@"] or [
            j for j in rest[:2] if table[:, j].max() <= 12
        ]
        if len(months) != 1 and np.ptp(table[:, rest[:2]], axis=0).all():
            return None
        rest = sorted(rest, key=lambda j: j not in months)
    return table[:, years + rest].tolist()
