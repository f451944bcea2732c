"""Names that earlier releases offered, and that only the engine has a use for."""

import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx


class FormerEstimatorNames:
    def attempts(self: Any, model: Any, data: Any) -> Iterator[Any]:
        return self._remedies(model, data)

    def fallbacks(self: Any, model: Any) -> list[Any]:
        return self._in_one_program(model, {})


class FormerModelNames:
    def __init_subclass__(cls, **options: Any) -> None:
        """A field may bear the name of a later optional method, which is then not its default."""
        for name, kind in inspect.get_annotations(cls).items():
            is_method = getattr(getattr(cls, name, None), "is_default", False)
            if is_method and name not in vars(cls) and "ClassVar" not in str(kind):
                setattr(cls, name, eqx.field())
        super().__init_subclass__(**options)

    def defines(self, method: str) -> bool:
        """Whether the model writes this method. One that wraps another model answers for it."""
        found = getattr(type(self), method, None)
        return found is not None and not getattr(found, "is_default", False)
