"""Look for a better optimum where the model says that one may be, as across a change of sign."""

import jax.numpy as jnp
from jax import Array, lax

from seesjax.kinds.registry import system_of
from seesjax.model.base import Data, Model
from seesjax.model.moments import Moments
from seesjax.model.parameters import Theta
from seesjax.numerics import linalg
from seesjax.numerics.box import Box

# What ℓ gains over one standard error. Less than this is no reason to leave the user's start.
_CLEAR_GAIN = 0.5


def best_mirror(
    model: Model,
    data: Data,
    criterion: Moments,
    terms: Array,
    slopes: Array,
    box: Box,
    theta: Array,
) -> Array:
    """θ, or the best of the model's `mirrors` if that is clearly better.

    `terms` and `slopes`, the derivative of the mean moments, are those at θ.
    """
    images = jnp.asarray(model.mirrors(Theta(theta, model.names)))
    if len(images) == 0:
        return theta
    system, whitened = system_of(model, data, criterion), criterion.root @ slopes

    def judge(image: Array) -> tuple[Array, Array]:
        linear = jnp.isnan(image)
        image = jnp.where(linear, theta, image)
        allowed = jnp.all(jnp.where(box.free, box.clip(image) == image, image == theta))
        solved = system.solve(system.guess(image), image)
        half, _ = linalg.inverse_root(whitened.T @ whitened, linear & box.free)
        missed = criterion.root @ criterion.mean(system.terms(solved.point, image))
        image = box.clip(image - half @ (half.T @ (whitened.T @ missed)))
        usable = allowed & jnp.all(solved.found)
        return image, jnp.where(usable, system.loglik(solved.point, image), -jnp.inf)

    images, levels = lax.map(judge, images)
    better = levels.max() > criterion.total(terms) + _CLEAR_GAIN
    return jnp.where(better, images[levels.argmax()], theta)
