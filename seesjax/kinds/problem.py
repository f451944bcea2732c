"""A model and a sieve: ℓ(β, θ), ρ(β, θ) and the derivatives of ℓ − ωρ.

β has shape (blocks, size), and the Hessian is block-diagonal in β with a border for θ. The
likelihood and the penalty are functions of the *values* that the sieve takes, which are linear
in β.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.conjugate import ConjugateGradients
from seesjax.sieves import Basis

Values = Any


class Trajectory(Protocol):
    """The values at θ + `move`, with coefficients β + slopes · `follow` (by default `move`)."""

    def __call__(self, move: Array, follow: Array | None = None) -> Values: ...


class Reader(Protocol):
    """Reads a sieve near one θ."""

    def __call__(self, beta: Array, slopes: Array | None = None) -> Trajectory: ...


class Weights(NamedTuple):
    """The criterion is likelihood·ℓ − omega·ρ − roughness·β'Mβ.

    With `rough`, a problem may leave the residuals' own curvature out of its Hessian.
    """

    likelihood: ArrayLike
    omega: ArrayLike
    roughness: ArrayLike
    rough: bool = False


class Derivatives(NamedTuple):
    """The criterion, its gradient, and minus its Hessian; also ℓ, ρ and ℓ's gradient in β."""

    criterion: Array
    loglik: Array
    penalty: Array
    loglik_beta: Array
    beta: Array
    theta: Array
    beta_beta: Array
    beta_theta: Array
    theta_theta: Array


class Problem(abc.ABC):
    """What SEES needs of a model and a sieve."""

    criterion: Criterion
    roughness_matrix: Array | None
    blocks_are_exact: bool = True
    """If not, `beta_beta` only resembles the Hessian in β, and serves as a preconditioner."""

    @abc.abstractmethod
    def start(self, theta: Array) -> Array:
        """The coefficients closest to the model's guess of p."""

    @abc.abstractmethod
    def reader(self, theta: Array, order: int = 2) -> Reader:
        """A reader whose trajectories are exact to `order` in the move from θ."""

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        """ℓ. With `respond`, it is the best-response likelihood, which reads Ψ(p, θ) for p."""
        return self.criterion.total(self.terms(values, theta, respond))

    @abc.abstractmethod
    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        """The terms of ℓ, before weighting."""

    @abc.abstractmethod
    def residuals(self, values: Values, theta: Array) -> Array:
        """The equilibrium residuals, weighted so that their squares sum to ρ."""

    @abc.abstractmethod
    def fitted(self, values: Values, theta: Array) -> Fitted:
        """p and its residual, for reports."""

    @abc.abstractmethod
    def _derivatives(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        """The derivatives without the roughness term."""

    @abc.abstractmethod
    def _typical_direction(self, values: Values) -> Values:
        """A change in the values along which to compare the curvatures of ℓ and ρ."""

    def total(self, part: Callable[["Problem"], Any]) -> Any:
        """`part(self)`, for a pytree of sums over the rows, which may be taken in batches."""
        return part(self)

    def values(self, beta: Array, theta: Array) -> Values:
        return self.reader(theta, order=0)(beta)(jnp.zeros_like(theta))

    def penalised(
        self, values: Values, theta: Array, weights: Weights
    ) -> tuple[Array, tuple[Array, Array]]:
        """ℓ − ωρ, with ℓ and ρ beside it."""
        loglik = self.loglik(values, theta)
        penalty = jnp.sum(self.residuals(values, theta) ** 2)
        return weights.likelihood * loglik - weights.omega * penalty, (loglik, penalty)

    def roughness_gradient(self, beta: Array, weights: Weights) -> Array:
        """The gradient of the roughness term of the criterion."""
        if self.roughness_matrix is None:
            return jnp.zeros_like(beta)
        pulled = linalg.product(self.roughness_matrix[None], beta[..., None])[..., 0]
        return -2 * weights.roughness * pulled

    def derivatives(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        found: Derivatives = self.total(lambda part: part._derivatives(beta, theta, weights))
        if self.roughness_matrix is None:
            return found
        gradient = self.roughness_gradient(beta, weights)
        return found._replace(
            criterion=found.criterion + jnp.sum(beta * gradient) / 2,
            beta=found.beta + gradient,
            beta_beta=found.beta_beta + 2 * weights.roughness * self.roughness_matrix[None],
        )

    def curvature(
        self, beta: Array, theta: Array, weights: Weights, blocks: linalg.Factor
    ) -> linalg.Solver:
        """What solves with minus the Hessian in β, given the factor of `beta_beta`."""
        if self.blocks_are_exact:
            return blocks
        read, still = self.reader(theta, order=0), jnp.zeros_like(theta)

        def downhill(beta: Array) -> Array:
            slope = jax.grad(lambda beta: self.penalised(read(beta)(still), theta, weights)[0])
            return -slope(beta) - self.roughness_gradient(beta, weights)

        return ConjugateGradients(jax.linearize(downhill, beta)[1], blocks)

    def curvatures(self, beta: Array, theta: Array) -> tuple[Array, Array]:
        """How sharply ℓ and ρ bend in p. Their ratio is the ω at which the two weigh the same."""
        values = self.values(beta, theta)
        direction = self._typical_direction(values)
        return curvatures(self.loglik, self.residuals, values, theta, direction)


def curvatures(
    loglik: Callable[[Values, Array], Array],
    residuals: Callable[[Values, Array], Array],
    values: Values,
    theta: Array,
    direction: Values,
) -> tuple[Array, Array]:
    """|ℓ''| and the Gauss–Newton ρ'' along one direction. A flat ℓ counts as 1."""

    def slope(function: Callable[[Values], Array]) -> Callable[[Values], Array]:
        return lambda values: jax.jvp(function, (values,), (direction,))[1]

    bend = jnp.abs(slope(slope(lambda values: loglik(values, theta)))(values))
    change = slope(lambda values: residuals(values, theta))(values)
    return jnp.where(bend > 0, bend, 1.0), 2 * jnp.sum(change**2)


def scattered_signs(shape: tuple[int, ...]) -> Array:
    """Fixed ±1 in no smooth pattern: a direction whose curvature is near the average."""
    index = jnp.arange(shape[0] * shape[1], dtype=float).reshape(shape)
    return jnp.where((index**2 * 0.6180339887) % 1 < 0.5, 1.0, -1.0)


def roughness_matrix(sieve: object, dimensions: int, functions: int) -> Array | None:
    """M for `functions` separate functions in one sieve. The exact table has none."""
    if not isinstance(sieve, Basis):
        return None
    matrix = sieve.roughness_matrix(dimensions)
    return matrix if functions == 1 else jnp.kron(jnp.eye(functions), matrix)


def least_squares(gram: Array, moments: Array, roughness: Array) -> Array:
    """The coefficients of a smoothed least-squares fit, from B'B and B'y."""
    scale = jnp.mean(jnp.diagonal(gram, axis1=-2, axis2=-1))
    matrix = gram + scale * (roughness + 1e-10 * jnp.eye(len(roughness))).reshape(gram.shape)
    return linalg.solve_with(linalg.cholesky(matrix)[0], lambda x: matrix @ x, moments)


class Domain(NamedTuple):
    """The box on which a sieve lives."""

    lower: Array
    width: Array

    @staticmethod
    def of(limits: tuple[Any, Any] | None, inputs: Array) -> "Domain":
        """The model's limits, or else the range of `inputs`, whose last axis has D entries."""
        points = inputs.reshape(-1, inputs.shape[-1])
        ends = (points.min(axis=0), points.max(axis=0)) if limits is None else limits
        lower, upper = (jnp.broadcast_to(jnp.asarray(x, float), points.shape[1:]) for x in ends)
        # An input that never varies still needs an interval around it.
        margin = jnp.where(upper > lower, 0.0, jnp.where(lower == 0, 0.5, 0.1 * jnp.abs(lower)))
        return Domain(lower - margin, upper - lower + 2 * margin)

    def to_unit(self, inputs: Array) -> Array:
        lower, width = (jnp.broadcast_to(x, inputs.shape) for x in self)
        return (inputs - lower) / width

    def from_unit(self, points: Any) -> Array:
        return self.lower[None] + self.width[None] * points
