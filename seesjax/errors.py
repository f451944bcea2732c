"""What seesjax raises and warns, and the checks on the plain arguments of public functions."""

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the row and the cause."""


class ModelError(ValueError):
    """A model is ill-defined, or lacks something that the request needs."""


class ConvergenceWarning(UserWarning):
    """A fit failed, or its numbers need care. The message says what to try."""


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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name or module}, which comes with the `{extra}` extra. "
            f'In a clone of seesjax, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
