"""Optional dependencies, imported where they are used."""

import importlib
from types import ModuleType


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
