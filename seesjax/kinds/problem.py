"""A model and a sieve: ℓ(β, θ), ρ(β, θ) and the derivatives of ℓ − ωρ.

The Hessian is block-diagonal in β, with a border for θ.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.scored import Point, Scored, Values
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import second_order
from seesjax.numerics.conjugate import ConjugateGradients


class Weights(NamedTuple):
    """The criterion is likelihood·ℓ − omega·ρ − roughness·β'Mβ.

    Far from equilibrium the residuals' own curvature makes the Hessian indefinite, and sends θ to
    other branches. With `rough` it is left out.
    """

    likelihood: Any
    omega: Any
    roughness: Any
    rough: bool = False


class Derivatives(NamedTuple):
    """The criterion, ℓ, ρ, ℓ's gradient, and the criterion's gradient and minus its Hessian.

    `beta_beta` is None where it is too large to form.
    """

    criterion: Array
    loglik: Array
    penalty: Array
    score: Point
    beta: Array
    theta: Array
    beta_beta: Any
    beta_theta: Array
    theta_theta: Array


class Profile(NamedTuple):
    """What one factorisation of the β block yields.

    `slopes` is dβ̂/dθ. `correction` and `multiplier` solve the β block against the gradients of
    the criterion and of ℓ. `information` is minus the Schur complement, and `rounding` the error to
    expect on its diagonal, where large terms cancel. The last three are None while θ is held.
    """

    loglik: Array
    penalty: Array
    score: Point
    slopes: Array
    correction: Array
    multiplier: Array
    damped: Array
    information: Any = None
    variance: Any = None
    rounding: Any = None


class Problem(Scored):
    """What SEES needs of a model and a sieve."""

    roughness_matrix: Array | None
    blocks_are_exact: bool = True
    """If not, `beta_beta` only resembles the Hessian in β, and serves as a preconditioner."""
    shared_directions: int = 0

    @abc.abstractmethod
    def residuals(self, values: Values, theta: Array) -> Array:
        """The equilibrium residuals, weighted so that their squares sum to ρ."""

    @abc.abstractmethod
    def curvatures(self, point: Point) -> tuple[Array, Array]:
        """How sharply ℓ and ρ bend in p. Their ratio is the ω at which the two weigh the same."""

    @abc.abstractmethod
    def size_of_terms(self, point: Point) -> Array:
        """The squared size of the terms in p that should cancel in the residuals."""

    @abc.abstractmethod
    def _derivatives(self, point: Point, weights: Weights) -> Derivatives:
        """The derivatives without the roughness term."""

    @abc.abstractmethod
    def _bend(self, point: Point, weights: Weights, directions: Array) -> Array:
        """Minus the Hessian in β times the directions, without the roughness term."""

    def total(self, part: Callable[["Problem"], Any]) -> Any:
        """`part(self)`, for a pytree of sums over the rows, which may be taken in batches."""
        return part(self)

    def penalised(
        self, values: Values, theta: Array, weights: Weights
    ) -> tuple[Array, tuple[Array, Array]]:
        """ℓ − ωρ, with ℓ and ρ beside it."""
        loglik = self.loglik(values, theta)
        penalty = jnp.sum(self.residuals(values, theta) ** 2)
        return weights.likelihood * loglik - weights.omega * penalty, (loglik, penalty)

    def derivatives(self, point: Point, weights: Weights) -> Derivatives:
        found = self._derivatives(point, weights)
        if self.roughness_matrix is None:
            return found
        gradient = -self._smoothing(point.beta[..., None], weights)[..., 0]
        return found._replace(
            criterion=found.criterion + xp.sum(point.beta * gradient) / 2,
            beta=found.beta + gradient,
            beta_beta=found.beta_beta + 2 * weights.roughness * self.roughness_matrix[None],
        )

    def curvature(self, point: Point, weights: Weights, blocks: Any) -> tuple[linalg.Solver, Array]:
        """What solves with minus the Hessian in β, and whether its `blocks` had to be damped."""
        factor, damped = linalg.damped_cholesky(blocks)
        if not self.blocks_are_exact:
            factor = ConjugateGradients(self._bend_at(point, weights._replace(rough=False)), factor)
        return factor, damped

    @kernel
    def outer_likelihood(
        self, point: Point, profile: Profile, weights: Weights
    ) -> tuple[Array, Array, Array]:
        """ℓ(β̂(θ), θ), its gradient (the paper's Proposition) and minus its Hessian."""

        def over_rows(part: Problem) -> tuple[Array, Array, Array]:
            read = part.reader(point.theta)
            values, direction = read(point.beta, profile.slopes), read(profile.multiplier)

            def lagrangian(move: Array) -> Array:
                # λ·∇ᵦ(ℓ − ωρ) is the criterion's derivative in the direction λ.
                _, stationarity, (loglik, _) = jax.jvp(
                    lambda values: part.penalised(values, point.theta + move, weights),
                    (values(move),),
                    (direction(move),),
                    has_aux=True,
                )
                return loglik + stationarity

            # Flat in β, it needs no term in β̂''(θ), and so no further solve.
            return second_order(lagrangian, jnp.zeros_like(point.theta))

        value, gradient, hessian = self.total(over_rows)
        # The roughness term's share is linear in β.
        bending = -self._smoothing(profile.multiplier[..., None], weights)
        tilt = jnp.sum(bending * profile.slopes, axis=(0, 1))
        return value + jnp.sum(bending[..., 0] * point.beta), gradient + tilt, -hessian

    def near_limit(
        self, point: Point, profile: Profile, weights: Weights
    ) -> tuple[Array, Array, Array]:
        """The same, but the Hessian may lack third derivatives, whose share falls as 1/ω."""
        return self.outer_likelihood(point, profile, weights)

    @kernel
    def response(self, point: Point, slopes: Array) -> tuple[Array, Array]:
        """The best-response likelihood's gradient and Hessian, in θ and in the θ that β follows."""
        theta, size = point.theta, len(point.theta)

        def over_rows(part: Problem) -> tuple[Array, Array]:
            values = part.reader(theta)(point.beta, slopes)

            def response(x: Array) -> Array:
                return part.loglik(values(x[:size], x[size:]), theta + x[:size], respond=True)

            return second_order(response, jnp.zeros(2 * size))[1:]

        return self.total(over_rows)

    def _bend_at(self, point: Point, weights: Weights) -> Callable[[Array], Array]:
        return lambda moves: self._bend(point, weights, moves) + self._smoothing(moves, weights)

    def _smoothing(self, columns: Array, weights: Weights) -> Array:
        """Minus the roughness term's Hessian, times the columns."""
        if self.roughness_matrix is None:
            return xp.zeros_like(columns)
        return 2 * weights.roughness * linalg.product(self.roughness_matrix[None], columns)


def scattered_signs(shape: tuple[int, ...]) -> Array:
    """Fixed ±1 in no smooth pattern: a direction whose curvature is near the average."""
    index = xp.arange(shape[0] * shape[1], dtype=float).reshape(shape)
    return xp.where((index**2 * 0.6180339887) % 1 < 0.5, 1.0, -1.0)
