"""The labels of a study: enough to read its records without its model."""

import dataclasses
from typing import Any, Self

from seesjax.studies.designs import Design


@dataclasses.dataclass(frozen=True)
class Outline:
    """What the axes of a study's records stand for."""

    model: str
    parameters: tuple[str, ...]
    fixed: tuple[str, ...]
    estimators: tuple[str, ...]
    designs: tuple[Design, ...]
    seed: int

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(
            model=saved["model"],
            parameters=tuple(saved["parameters"]),
            fixed=tuple(saved["fixed"]),
            estimators=tuple(saved["estimators"]),
            designs=tuple(Design(each["n"], tuple(each["theta"])) for each in saved["designs"]),
            seed=saved["seed"],
        )
