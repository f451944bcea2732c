"""ℓ as a function of θ and of unknowns that stand for p, and what inference needs of it.

The unknowns β have shape (blocks, size). They are p itself, or its coefficients in a sieve. ℓ
reads the *values* that they give, which are linear in β.
"""

import abc
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.forms import Kernels
from seesjax._jax.kernels import kernel
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted
from seesjax.numerics.arrays import on_host, xp

Values = Any


class Point(NamedTuple):
    """β and θ; or a gradient or directions in them, which run along a last axis."""

    beta: Any
    theta: Any


class Trajectory(Protocol):
    """The values at θ + `move`, with coefficients β + slopes · `follow` (by default `move`)."""

    def __call__(self, move: Array, follow: Array | None = None) -> Values: ...


class Reader(Protocol):
    """Reads a sieve near one θ."""

    def __call__(self, beta: Array, slopes: Array | None = None) -> Trajectory: ...


class Scored(Kernels, abc.ABC):
    """A model on its data."""

    criterion: Criterion

    @abc.abstractmethod
    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        """The terms of ℓ, before weighting. With `respond`, they read Ψ(p, θ) for p."""

    @abc.abstractmethod
    def fitted(self, values: Values, theta: Array) -> Fitted:
        """p and its residual, for reports."""

    @abc.abstractmethod
    def guess(self, theta: Array) -> Array:
        """The β closest to the model's guess of p."""

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self.criterion.total(self.terms(values, theta, respond))

    def reader(self, theta: Array, order: int = 2) -> Reader:
        """A reader whose trajectories are exact to `order`. By default the values are β itself."""

        def read(beta: Array, slopes: Array | None = None) -> Trajectory:
            if slopes is None:
                return lambda move, follow=None: beta
            return lambda move, follow=None: beta + slopes @ (move if follow is None else follow)

        return read

    def values(self, beta: Array, theta: Array) -> Values:
        return self.reader(theta, order=0)(beta)(jnp.zeros_like(theta))

    @kernel
    def measure(
        self, point: Point, slopes: Array | None, respond: bool = False
    ) -> tuple[Array, Array, Fitted]:
        """The terms, the criterion's `slopes` as β follows θ, and what was fitted."""
        values, still = self.reader(point.theta, 1)(point.beta, slopes), 0 * point.theta
        terms, changes = self.criterion.slopes(
            lambda move: self._terms_along(values, point.theta, move, respond), len(still)
        )
        return terms, changes, self.fitted(values(still), point.theta)

    @kernel
    def terms_at(self, point: Point) -> Array:
        return self.terms(self.values(*point), point.theta)

    @kernel
    def levels(self, point: Point, slopes: Array | None, respond: bool, moves: Array) -> Array:
        """ℓ at θ plus each of the `moves`, as β follows θ."""
        values = self.reader(point.theta, 1)(point.beta, slopes)
        return jax.vmap(
            lambda move: self.criterion.total(self._terms_along(values, point.theta, move, respond))
        )(moves)

    def _terms_along(self, values: Trajectory, theta: Array, move: Array, respond: bool) -> Array:
        return self.terms(values(move, 0 * theta if respond else None), theta + move, respond)


def follow(slopes: Array, move: Array) -> Array:
    """The first-order change in β when θ moves."""
    return slopes @ move if on_host() else jnp.sum(slopes * move[None, None, :], axis=-1)


def project(gradient: Point, slopes: Array) -> Array:
    """A gradient in (β, θ), or columns of them, as one in θ alone, when β follows θ."""
    if gradient.theta.ndim == 1 and not on_host():
        return gradient.theta + jnp.sum(slopes * gradient.beta[..., None], axis=(0, 1))
    return gradient.theta + xp.tensordot(slopes, gradient.beta, ((0, 1), (0, 1)))
