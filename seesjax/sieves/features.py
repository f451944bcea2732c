"""The sieve of a model whose states are too many to list."""

import dataclasses

import equinox as eqx

from seesjax.errors import require_count
from seesjax.sieves.base import Sieve


class Features(Sieve):
    """Linear combinations of a `SampledModel`'s own `features`.

    Args:
        degree: What the model's `features` are asked for. A higher one gives more of them.
        states_per_feature: At how many states the equilibrium is imposed, for each feature.
    """

    degree: int = eqx.field(static=True, default=2)
    states_per_feature: int = eqx.field(static=True, default=24)

    def __check_init__(self) -> None:
        require_count(self.degree, 0, "degree")
        require_count(self.states_per_feature, 2, "states_per_feature")

    @property
    def label(self) -> str:
        return f"Features({self.degree})"

    def grown(self) -> "Features":
        return dataclasses.replace(self, degree=self.degree + 1)
