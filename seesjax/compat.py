"""Names that earlier releases offered, and that only the engine had a use for."""

from collections.abc import Iterator
from typing import Any


class FormerEstimatorNames:
    def attempts(self: Any, model: Any, data: Any) -> Iterator[Any]:
        return self._remedies(model, data)

    def fallbacks(self: Any, model: Any) -> list[Any]:
        return self._in_one_program(model, {})
