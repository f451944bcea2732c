"""Names that earlier releases offered, and that only the engine has a use for."""

from collections.abc import Iterator
from typing import Any


class FormerEstimatorNames:
    def attempts(self: Any, model: Any, data: Any) -> Iterator[Any]:
        return self._remedies(model, data)

    def fallbacks(self: Any, model: Any) -> list[Any]:
        return self._in_one_program(model, {})


class FormerModelNames:
    def defines(self, method: str) -> bool:
        """Whether the model writes this method. One that wraps another model answers for it."""
        found = getattr(type(self), method, None)
        return found is not None and not getattr(found, "is_default", False)
