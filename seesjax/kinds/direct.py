"""SEES where the values are β itself: on any table, and for every coupled model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from seesjax.kinds.equations import COSTLY, Equations, Expansion, Penalty, cost_of
from seesjax.kinds.exact import lagrangian
from seesjax.kinds.problem import Derivatives, Problem, Profile, Weights, scattered_signs
from seesjax.kinds.scored import Point, Values, project
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.arrays import on_host, xp
from seesjax.numerics.conjugate import ConjugateGradients

# The preconditioner is then close to the inverse, but no more exact than this.
_ITERATIVE_TOLERANCE = 1e-6


class DirectProblem(Problem):
    """ρ sums the squares of the `equations`, each block's times its mass.

    With `masses`, each block is a row of the data.
    """

    def __init__(
        self,
        equations: Equations,
        roughness: Array | None = None,
        masses: Array | None = None,
        blocks_are_exact: bool = True,
    ) -> None:
        if on_host():
            equations = equations.sharing(
                cost_of(equations).size + len(equations.model.names), COSTLY
            )
        self.equations, self.criterion = equations, equations.criterion
        self.roughness_matrix, self.blocks_are_exact = roughness, blocks_are_exact
        self.matrix_free, self.shared_directions = (
            bool(equations.search),
            equations.shared_directions,
        )
        self._by_row = masses is not None
        self._masses = xp.ones((1, 1)) if masses is None else masses[:, None]

    def guess(self, theta: Array) -> Array:
        return self.equations.guess(theta)

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self.equations.loglik(values, theta, respond)

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return self.equations.terms(values, theta, respond)

    def residuals(self, values: Values, theta: Array) -> Array:
        return jnp.sqrt(self._masses) * self.equations.condition(values, theta)

    def fitted(self, values: Values, theta: Array) -> Fitted:
        return self.equations.fitted(values, theta)

    def curvatures(self, point: Point) -> tuple[Array, Array]:
        if not self._by_row:
            direction = scattered_signs(point.beta.shape)
        elif self.blocks_are_exact:
            direction = xp.ones_like(point.beta) * (self.criterion.weights > 0)[:, None]
        else:
            # A criterion that ties rows together bends in few directions, such as its gradient.
            direction = self.equations.score(point)[1].beta
            direction = direction / xp.sqrt(xp.mean(direction**2) + 1e-300)
        return curvatures(self.equations, point, direction, self._masses)

    def size_of_terms(self, point: Point) -> Array:
        change = self.equations.changes(point, Point(point.beta[..., None], None))[1]
        return xp.sum(self._masses * change[..., 0] ** 2)

    def near_limit(
        self, point: Point, profile: Profile, weights: Weights
    ) -> tuple[Array, Array, Array]:
        shift = self.equations.changes(point, Point(profile.multiplier[..., None], None))[1]
        multipliers = -2 * weights.omega * self._masses * shift[..., 0]
        information = lagrangian(self.equations, point, multipliers, profile.slopes)[2]
        value = profile.loglik + xp.sum(profile.score.beta * profile.correction)
        return value, project(profile.score, profile.slopes), (information + information.T) / 2

    def curvature(
        self, point: Point, weights: Weights, blocks: Array | None
    ) -> tuple[linalg.Solver, Array]:
        if blocks is not None:
            return super().curvature(point, weights, blocks)
        system: Any = self.equations
        normal = _Normal(system.linearise(*point)[1], 2 * weights.omega)
        solver = ConjugateGradients(self._bend_at(point, weights), normal, _ITERATIVE_TOLERANCE, 50)
        return solver, xp.array(False)

    def _bend(self, point: Point, weights: Weights, directions: Array) -> Array:
        (bends,) = self.equations.expand(point, self._penalty(weights), Point(directions, None))[1]
        return -_gradient(bends, weights).beta

    def _derivatives(self, point: Point, weights: Weights) -> Derivatives:
        # Blocks are independent, so one shift in them all gives each block's own curvature.
        in_beta = [] if self.matrix_free else [Point(xp.eye(point.beta.shape[1])[None], None)]
        in_theta, penalty = Point(None, xp.eye(len(point.theta))), self._penalty(weights)
        here, (border, *within) = self.equations.expand(point, penalty, in_theta, *in_beta)
        if weights.rough:
            here = self.equations.expand(point, penalty._replace(rough=0.0))[0]
        blocks = None
        for each in within:
            blocks = -(_gradient(each, weights) if self.blocks_are_exact else each.pull).beta
        rho, cross = xp.sum(self._masses * here.value**2), _gradient(border, weights)
        return Derivatives(
            weights.likelihood * here.loglik - weights.omega * rho,
            here.loglik,
            rho,
            here.score,
            *_gradient(here, weights),
            blocks,
            -cross.beta,
            -cross.theta,
        )

    def _penalty(self, weights: Weights) -> Penalty:
        return Penalty(0.0, weights.omega * self._masses, float(weights.rough))


@dataclasses.dataclass(frozen=True)
class _Normal:
    """Solves with 2ωJ'J, which is nearly the whole Hessian at the ω that the paper's rule uses."""

    jacobian: linalg.Solver
    weight: Any

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self.jacobian.solve(self.jacobian.solve(rhs, transpose=True)) / self.weight


def curvatures(
    equations: Equations, point: Point, direction: Array, masses: Any = 1.0
) -> tuple[Array, Array]:
    """|ℓ''| and the Gauss–Newton ρ'' along one direction of β. A flat ℓ counts as 1."""
    (bends,) = equations.expand(point, Penalty(), Point(direction[..., None], None))[1]
    bend = xp.abs(xp.sum(direction * bends.score.beta[..., 0]))
    return xp.where(bend > 0, bend, 1.0), 2 * xp.sum(masses * bends.value[..., 0] ** 2)


def _gradient(found: Expansion, weights: Weights) -> Point:
    """That of ℓ − ωρ."""
    return Point(
        *(weights.likelihood * x + y for x, y in zip(found.score, found.pull, strict=True))
    )
