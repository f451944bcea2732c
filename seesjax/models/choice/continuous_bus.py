"""Bus engine replacement in miles, with no bins."""

import math
import statistics
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Parameter
from seesjax.extend import Data, Frame, Theta, require_between
from seesjax.models import markov
from seesjax.models.choice.continuous_choice import ContinuousChoice
from seesjax.models.choice.innovations import EmpiricalShock
from seesjax.sieves import BSpline, Sieve

# Rust's bin, which keeps theta11 on the scale of his tables.
_MILES_PER_UNIT = 5000
# The mean and standard deviation of a month's miles in his groups 1 to 4, rounded.
_USUAL_MONTH = statistics.NormalDist(3300, 1400)


class ContinuousBusEngine(ContinuousChoice):
    """Keeping the engine costs 0.001·theta11 per 5,000 of `mileage`, and replacing it costs RC.

    After a replacement (`decision` 1) the bus goes on as one kept at 0 miles.

    Args:
        max_miles: The end of the domain. Mileage stops rising there.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
        monthly_miles: A sample of the miles driven in a period. Without it, a fit takes the
            column `miles_driven`, and a simulation takes the percentiles of a normal with mean
            3,300 and standard deviation 1,400.
    """

    parameters: ClassVar = (Parameter("RC"), Parameter("theta11"))
    covariates: ClassVar = ("mileage",)

    max_miles: float = eqx.field(static=True)

    def __init__(
        self,
        max_miles: float = 450_000,
        discount: float | Parameter = 0.9999,
        monthly_miles: Any = None,
    ) -> None:
        require_between(max_miles, 0, math.inf, "max_miles")
        self.max_miles, self.discount = float(max_miles), discount
        if monthly_miles is None:
            self.shock = EmpiricalShock(_USUAL_MONTH.quantiles(100), "miles_driven")
        else:
            self.shock = EmpiricalShock(monthly_miles)
            if self.shock.values.min() < 0:
                raise ValueError("`monthly_miles` must not be negative.")

    def domain(self) -> tuple[float, float]:
        return 0.0, self.max_miles

    def utility(self, state: Array, theta: Theta) -> Array:
        return -jnp.stack([0.001 * theta["theta11"] * state[0] / _MILES_PER_UNIT, theta["RC"]])

    def next_state(self, state: Array, action: int, shock: Array) -> Array:
        return shock if action == 1 else state + shock

    def sieve(self) -> Sieve:
        return BSpline(20)

    def start(self, data: Data, weights: Array) -> Array:
        """The estimate if mileage cost nothing, where a flat value function is exact."""
        replaced = weights @ data["decision"]
        odds = (weights.sum() - replaced + 0.5) / (replaced + 0.5)
        return markov.leading_start(self, jnp.array([jnp.log(odds), 0.0]))

    def encode_outcomes(self, frame: Frame) -> Data:
        data = super().encode_outcomes(frame)
        backwards = np.less(data.get("miles_driven", 0), 0)
        if backwards.any():
            raise DataError(f"Column 'miles_driven' is negative in {frame.where(backwards)}.")
        return data
