"""Look for a better optimum where the model says that one may be, as across a change of sign."""

import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.registry import system_of
from seesjax.kinds.scored import Point
from seesjax.kinds.solvable import Patience
from seesjax.model.base import Data, Model
from seesjax.model.moments import Moments
from seesjax.model.parameters import Theta
from seesjax.numerics import linalg
from seesjax.numerics.arrays import each, when, xp
from seesjax.numerics.box import Box

# What ℓ gains over one standard error. Less than this is no reason to leave the user's start.
_CLEAR_GAIN = 0.5
# The squared step that ends a solve. It is then taken, and that gain is far above what is left.
_ENOUGH = 1e-5


def best_mirror(
    model: Model,
    data: Data,
    criterion: Moments,
    terms: Array,
    whitened: Array,
    box: Box,
    theta: Array,
) -> Array:
    """θ, or the best of the model's `mirrors` if that is clearly better.

    `terms` and `whitened`, the derivative of the weighted mean moments, are those at θ.
    """
    images = _mirrors(model, theta)
    if len(images) == 0:
        return theta
    system = system_of(model, data, criterion).sharing(len(theta) + 1)

    def terms_at(p: Array, theta: Array) -> Array:
        if not system.shared_directions:
            return system.terms_at(Point(p, theta))
        # Asked for in this way, they need no kernel beyond those that the search compiled.
        return system.measure(Point(p, theta), xp.zeros((*p.shape, len(theta))), False)[0]

    def judge(image: Array) -> tuple[Array, Array]:
        whole = xp.where(xp.isnan(image), theta, image)
        allowed = xp.all(xp.where(box.free, box.clip(whole) == whole, whole == theta))
        return when(
            allowed, lambda _: best_near(whole, xp.isnan(image)), (whole, xp.float64(-xp.inf))
        )

    def best_near(image: Array, linear: Array) -> tuple[Array, Array]:
        solved = system.solve(system.guess(image), image, Patience(tolerance=_ENOUGH))
        p = solved.point + solved.step
        columns = whitened * (linear & box.free)
        half = linalg.whitening_twice(lambda x: (columns @ x.T).T @ (columns @ x.T), len(image)).T
        half = half * (linear & box.free)[:, None]
        missed = criterion.root @ criterion.mean(terms_at(p, image))
        image = box.clip(image - half @ (missed @ (columns @ half)))
        level = criterion.total(terms_at(p, image))
        return image, xp.where(xp.all(solved.found), level, -xp.inf)

    images, levels = each(judge, images)
    better = levels.max() > criterion.total(terms) + _CLEAR_GAIN
    return xp.where(better, images[levels.argmax()], theta)


@kernel
def _mirrors(model: Model, theta: Array) -> Array:
    return jnp.asarray(model.mirrors(Theta(theta, model.names)))
