"""Bus engine replacement: Rust (1987)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import Parameter
from seesjax.extend import Data, Theta, require_count
from seesjax.models import markov
from seesjax.models.choice.dynamic_choice import DynamicChoice
from seesjax.models.choice.transitions import Renewal
from seesjax.sieves import BSpline, Sieve, Table

# The frequencies of 0, 1 and 2 bins a month in Rust's group 4, rounded.
_USUAL_INCREMENTS = (0.39, 0.60, 0.01)


class BusEngine(DynamicChoice):
    """Keeping the engine costs 0.001·theta11·state, and replacing it (`decision` 1) costs RC.

    Args:
        n_states: The number of mileage bins. The last one absorbs any overflow.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
        increments: The probabilities that the state rises by 0, 1, ... in a period. Without
            them, a fit takes the frequencies of the column `increment`, and a simulation takes
            (0.39, 0.60, 0.01).
    """

    parameters: ClassVar = (Parameter("RC"), Parameter("theta11"))

    def __init__(
        self, n_states: int = 90, discount: float | Parameter = 0.9999, increments: Any = None
    ) -> None:
        require_count(n_states, 2, "n_states")
        chances = _USUAL_INCREMENTS if increments is None else increments
        self.transitions = Renewal(chances, int(n_states), estimate=increments is None)
        self.discount = discount

    def utility(self, theta: Theta) -> Array:
        keep = -0.001 * np.arange(self.n_states) * theta["theta11"]
        return jnp.stack([keep, jnp.full(self.n_states, -theta["RC"])], axis=1)

    def sieve(self) -> Sieve:
        # The table is exact, but its cost is cubic in the states.
        return Table() if self.n_states <= 150 else BSpline(50)

    def sieve_inputs(self) -> Array:
        return jnp.arange(self.n_states)[:, None]

    def start(self, data: Data, weights: Array) -> Array:
        """The estimate if mileage cost nothing, where a flat value function is exact."""
        kept, replaced = weights @ data["chosen"] + 0.5
        return markov.leading_start(self, jnp.array([jnp.log(kept / replaced), 0.0]))
