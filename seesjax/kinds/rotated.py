"""A system in other coordinates for θ."""

from jax import Array

from seesjax.kinds.solvable import Patience, Solvable
from seesjax.model.solution import Fitted
from seesjax.numerics.arrays import xp
from seesjax.numerics.roots import Roots


def rotate(theta: Array, origin: Array, basis: Array) -> Array:
    """The model's θ at these coordinates. The two agree at the `origin`.

    A parameter that is not mixed with others keeps every digit.
    """
    alone = xp.all(basis == xp.eye(len(theta)), axis=1)
    return xp.where(alone, theta, origin + basis @ (theta - origin))


class Rotated(Solvable):
    """Each column of `basis` is how the model's θ moves with one coordinate."""

    def __init__(self, system: Solvable, origin: Array, basis: Array) -> None:
        self.model, self.data, self.criterion = system.model, system.data, system.criterion
        self.shape, self.search = system.shape, system.search
        self._system, self._axes = system, (origin, basis)

    def guess(self, theta: Array) -> Array:
        return self._system.guess(rotate(theta, *self._axes))

    def condition(self, p: Array, theta: Array) -> Array:
        return self._system.condition(p, rotate(theta, *self._axes))

    def terms(self, p: Array, theta: Array, respond: bool = False) -> Array:
        return self._system.terms(p, rotate(theta, *self._axes), respond)

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        return self._system.solve(p, rotate(theta, *self._axes), patience)

    def fitted(self, p: Array, theta: Array) -> Fitted:
        return self._system.fitted(p, rotate(theta, *self._axes))

    def unstack(self, p: Array) -> Array:
        return self._system.unstack(p)

    def contradicts(self, fitted: Fitted) -> Array:
        return self._system.contradicts(fitted)
