"""The sizes of a sampled model's p and features, learnt without running anything."""

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.model.base import Row
from seesjax.model.parameters import Theta
from seesjax.model.sampled import SampledModel


def any_state(model: SampledModel) -> Row:
    """A state from which to learn shapes."""
    return jax.tree.map(lambda column: column[0], model.draw_anywhere(jax.random.key(0), 1))


def shape_of(model: SampledModel) -> tuple[int, ...]:
    """The shape of p at one state."""

    def guess() -> Array:
        theta = Theta(jnp.zeros(len(model.names)), model.names)
        return jnp.asarray(model.guess(theta, any_state(model)))

    return jax.eval_shape(guess).shape


def count_features(model: SampledModel, degree: int) -> int:
    return jax.eval_shape(lambda: model.features(any_state(model), degree)).shape[0]
