"""Checks on the plain arguments of public functions."""

import math
import numbers
from collections.abc import Collection


def require_count(value: object, least: int, what: str) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def require_between(
    value: object, low: float, high: float, what: str, closed_below: bool = False
) -> None:
    """Refuse anything but a number strictly between `low` and `high`, or `low` if closed."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (low < number < high or (closed_below and number == low)):
        interval = f"{'[' if closed_below else '('}{low:g}, {high:g})"
        raise ValueError(f"{what} must be a number in {interval}, not {value!r}.")


def require_choice(value: object, choices: Collection[object], what: str) -> None:
    """Refuse anything but one of `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
