"""What dynamic models share: the discount, checks, counts, values and the steady state."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import Parameter
from seesjax.extend import Data, Model, Theta, linalg, require_between, scalars

# Wide enough for probabilities held in 32 bits.
_SUM_TOLERANCE = 1e-6
_RESTART = 1e-11
_MOST_PATIENT = 0.999999


class Discounted(Model):
    """A model whose field `discount` is a number, or a `Parameter` that follows its others.

    It lies in [0, 1). A model with a finite `horizon` may go further.
    """

    if TYPE_CHECKING:

        @property
        def discount(self) -> Any: ...

    else:
        discount: eqx.AbstractVar[Any]

        def __getattribute__(self, name: str) -> Any:
            # A subclass may list its parameters as a constant, a field or a property.
            value = super().__getattribute__(name)
            if name == "parameters" and isinstance(value, tuple | list):
                discount = vars(self).get("discount")
                if isinstance(discount, Parameter) and not _lists(value, discount):
                    return (*value, _bounded(discount, _ends(self)))
            return value

    def __check_init__(self) -> None:
        if isinstance(self.discount, Parameter):
            _bounded(self.discount, _ends(self))
        elif not (_ends(self) and self.discount == 1):
            require_between(float(self.discount), 0, 1, "discount", closed_below=True)

    def discount_at(self, theta: Theta) -> Any:
        """The discount factor, whether given or estimated."""
        estimated = isinstance(self.discount, Parameter)
        return theta[self.discount.name] if estimated else self.discount


def _lists(parameters: Any, wanted: Parameter) -> bool:
    return any(getattr(each, "name", None) == wanted.name for each in parameters)


def _ends(model: Model) -> bool:
    return getattr(model, "horizon", None) is not None


def _bounded(discount: Parameter, ends: bool) -> Parameter:
    """The parameter, within the limits that it leaves open."""
    lower = 0.0 if discount.lower == -math.inf else discount.lower
    upper = 1.0 if discount.upper == math.inf else discount.upper
    if lower < 0 or discount.start < 0 or not (ends or (upper <= 1 and discount.start < 1)):
        raise ValueError(f"discount must start in [0, 1), and be bounded by it, unlike {discount}.")
    return dataclasses.replace(
        discount, lower=lower, upper=upper if ends else min(upper, _MOST_PATIENT)
    )


def as_discount(value: Any) -> np.float64 | Parameter:
    """A discount factor. A number is data to JAX, so a new value does not recompile."""
    if isinstance(value, Parameter):
        return value
    if isinstance(value, np.ndarray | Array) and value.ndim == 0:
        value = value.item()
    if np.ndim(value) or value != 1:
        require_between(value, 0, 1, "discount", closed_below=True)
    return np.float64(value)


def leading_start(model: Model, values: Array) -> Array:
    """Start values for the first parameters, and their own for the rest, such as a discount."""
    return jnp.append(values, jnp.array([each.start for each in scalars(model)[len(values) :]]))


def as_numbers(values: Any, what: str) -> np.ndarray:
    """A float array, or an error that names the argument."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of numbers: {error}") from None


def as_distributions(values: Any, what: str, axes: tuple[str, ...]) -> np.ndarray:
    """Checked probabilities that sum to 1 along the last of the named axes."""
    array = as_numbers(values, what)
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"{what} must have shape ({', '.join(axes)}), not {array.shape}.")
    if not np.all(array >= 0):
        place = np.argwhere(~(array >= 0))[0].tolist()
        raise ValueError(f"{what} must hold probabilities, but has {array[*place]:g} at {place}.")
    totals = array.sum(axis=-1, keepdims=True)
    wrong = np.abs(totals - 1) > _SUM_TOLERANCE
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        subject = f"Each row of {what}" if array.ndim > 1 else what
        culprit = f"row {place[:-1]}" if array.ndim > 1 else "it"
        raise ValueError(
            f"{subject} must sum to 1, but {culprit} sums to {totals[*place]:.8g}. "
            "Divide counts or rounded figures by their sum."
        )
    return array / totals


def count_by_state(data: Data, weights: Array, n_states: int) -> tuple[Array, Array]:
    """Each state's totals of `data["chosen"]`, and how often the state occurs."""
    columns = jnp.column_stack([weights, weights[:, None] * data["chosen"]])
    totals = jax.ops.segment_sum(columns, data["state"], n_states)
    return totals[:, 1:], totals[:, 0]


def tally_by_state(data: Data, weights: Array, n_states: int) -> tuple[Data, Array]:
    """One row for each state, with its mean choices. A likelihood linear in them is unchanged."""
    counts, visits = count_by_state(data, weights, n_states)
    shares = counts / jnp.where(visits > 0, visits, 1.0)[:, None]
    return {"state": jnp.arange(n_states), "chosen": shares}, visits


def shrink(counts: Array, visits: Array, prior: Array | float) -> Array:
    """Frequencies with one more observation spread as `prior`, so that none is 0 or 1."""
    return (counts + prior) / (visits + 1)


def relative_values(
    flows: Array, discount: Array, matrix: Array, step: Callable[[Array], Array]
) -> Array:
    """The present value of each column of `flows`, up to a constant that no choice depends on.

    `step(values)` is `matrix @ values`, and only `step` is differentiated. Taking out the
    constant keeps the system well conditioned as the discount nears 1.
    """
    identity = jnp.eye(len(matrix))
    factor = linalg.lu(lax.stop_gradient(identity - discount * (matrix - identity[:1])))
    return linalg.solve_with(factor, lambda x: x - discount * (step(x) - x[:1]), flows)


def draw_steady_states(key: Array, n: int, matrix: Array) -> Array:
    """States from the chain's long-run distribution."""
    # A very rare restart at a random state makes that distribution unique for any chain.
    size = len(matrix)
    visits = linalg.solve(jnp.eye(size) - (1 - _RESTART) * matrix.T, jnp.ones(size))
    return jax.random.choice(key, size, (n,), p=jnp.maximum(visits, 0.0)).astype(int)


def draw_rows(key: Array, probabilities: Array) -> Array:
    """One position from each row of probabilities."""
    cumulative = jnp.cumsum(probabilities, axis=1)
    uniform = jax.random.uniform(key, (len(cumulative), 1))
    return jnp.sum(cumulative[:, :-1] <= uniform * cumulative[:, -1:], axis=1)
