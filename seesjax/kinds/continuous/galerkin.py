"""A continuous model solved on a fine sieve, which stands in for its exact equilibrium.

A solution's residual is orthogonal to as many test functions as there are unknowns. For an
equation shaped like p, those are the sieve's own. Otherwise they are the residual's derivatives
in β, which is least squares.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.kinds.continuous.problem import ContinuousProblem
from seesjax.kinds.memory import require_memory
from seesjax.kinds.system import Equations
from seesjax.model.base import Data, Row
from seesjax.model.continuous import ContinuousModel, Function, stand_in, state_dimensions
from seesjax.model.criteria import Criterion
from seesjax.model.parameters import Theta
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.jacobians import value_and_jacobian
from seesjax.numerics.newton import Probe, newton
from seesjax.numerics.roots import Roots, find_root
from seesjax.sieves import Basis, BSpline, Chebyshev, Halton, Neural, Quadrature, Shaped, Sieve
from seesjax.sieves.polynomial import polynomial_within

# The root mean square of the residual, as a share of p's spread over the domain.
_LARGEST_RESIDUAL = 0.01
_NEGLIGIBLE_RESIDUAL = 1e-5
# The same, as a share of the residual that a smooth error as large as p would leave.
_LARGEST_SHARE = 3e-3
_ROUNDING = 1e-9
_TEST_POINTS = Halton(1000, seed=1)
# On the squared relative step.
_TOLERANCE = 1e-16
_MAX_STEPS = 100
_FEWEST_POLYNOMIALS = 40


class FineSystem(Equations):
    """p is a block of coefficients for each group, and each block is solved on its own."""

    def __init__(
        self, model: ContinuousModel, data: Data, criterion: Criterion, sieve: Basis
    ) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        dimensions = state_dimensions(model)
        points = Quadrature() if dimensions == 1 else Halton()
        require_memory(
            points.count(sieve, dimensions) * sieve.count(dimensions),
            f"Solving {type(model).__name__} on the finer sieve {sieve.label}",
            "Use a smaller sieve.",
        )
        self._problem = ContinuousProblem(model, data, criterion, sieve, points)
        self._space, self._states = self._problem.space, self._problem.states
        self.shape = (self._space.size,)

    @abc.abstractmethod
    def _condition(self, block: Array, group: Row, theta: Array) -> Array:
        """The products of one group's residual with its test functions."""

    @abc.abstractmethod
    def _solve(self, block: Array, group: Row, theta: Array) -> Roots:
        """One group's solution. It fails if the sieve leaves a large residual."""

    def function(self, p: Array) -> Function:
        """The function that these coefficients stand for."""
        return self._space.whole(p)

    def terms(self, p: Array, theta: Array) -> Array:
        return self._problem.terms(p, theta)

    def fitted(self, p: Array, theta: Array) -> Fitted:
        return self._problem.fitted(p, theta)

    def guess(self, theta: Array) -> Array:
        return self._problem.start(theta)

    def near(self, fitted: Fitted, theta: Array) -> Array:
        """A start on the same branch as a fit, unless that fit is of another form of the model."""
        if fitted.inputs is None or not self._is_like(fitted):
            return self.guess(theta)
        return self._space.closest(theta, fitted.inputs, fitted.p)

    def unstack(self, p: Array) -> Array:
        return p

    def condition(self, p: Array, theta: Array) -> Array:
        return jax.vmap(self._condition, (0, 0, None))(p, self._space.groups, theta)

    def solve(self, p: Array, theta: Array) -> Roots:
        """The solution nearest `p`. Groups take turns, so none waits for the steps of another."""
        if not self._space.groups:
            return jax.tree.map(lambda x: x[None], self._solve(p[0], {}, theta))
        return lax.map(lambda each: self._solve(each[0], each[1], theta), (p, self._space.groups))

    def improves_on(self, fitted: Fitted, p: Array, theta: Array) -> Array:
        """Whether `p` is closer to equilibrium than a fit. If not, it cannot judge that fit."""
        if fitted.inputs is None or not self._is_like(fitted):
            return jnp.array(True)
        named, states = self.named(theta), fitted.inputs
        residual = self._space.over_groups(
            lambda p: jax.vmap(lambda x: jnp.asarray(self.model.residual(p, named, x)))(states), p
        )
        allowed = _size(fitted.residual) + _allowance(fitted.p, _NEGLIGIBLE_RESIDUAL)
        return _size(residual) <= allowed

    def _is_like(self, fitted: Fitted) -> bool:
        groups = (self._space.blocks,) if self._space.groups else ()
        return fitted.p.shape[1:] == (*groups, *self._space.shape)


@final
class Galerkin(FineSystem):
    """The sieve fits none of p − Ψ."""

    def _condition(self, block: Array, group: Row, theta: Array) -> Array:
        return self._moments(self._at(self._gap, block, group, theta, self._states))

    def _solve(self, block: Array, group: Row, theta: Array) -> Roots:
        def linearised(p: Array) -> Array:
            held = lax.stop_gradient(p[0])
            # A state's gap has few elements, so its derivative in β is far cheaper in reverse.
            slopes = self._at(jax.jacrev(self._gap), held, group, theta, self._states)
            return (
                self._condition(held, group, theta)[None]
                + (p - held[None]) @ self._moments(slopes).T
            )

        roots: Roots = jax.tree.map(lambda x: x[0], find_root(linearised, block[None]))
        unseen, _ = self._space.place(_TEST_POINTS)
        gaps = self._at(self._gap, roots.point, group, theta, unseen)
        p = jax.vmap(self._space.function(roots.point, group))(unseen)
        return roots._replace(found=roots.found & (_size(gaps) <= _allowance(p, _LARGEST_RESIDUAL)))

    def _moments(self, gaps: Array) -> Array:
        """The mean product of each element's gap with each function of the sieve."""
        moments = jnp.einsum("sk,se...->ek...", self._space.basis(self._states), gaps) / len(gaps)
        return moments.reshape(-1, *gaps.shape[2:])

    def _gap(self, block: Array, group: Row, theta: Array, state: Array) -> Array:
        p, named = self._space.function(block, group), self.named(theta)
        if self.model.defines("psi"):
            return jnp.ravel(p(state) - self.model.psi(p, named, state))
        return jnp.ravel(self.model.residual(p, named, state))

    @staticmethod
    def _at(function: Callable[..., Array], *arguments: Any) -> Array:
        return jax.vmap(function, (None, None, None, 0))(*arguments)


@final
class LeastSquares(FineSystem):
    """The residuals and boundary conditions are as small as the sieve can make them."""

    def _condition(self, block: Array, group: Row, theta: Array) -> Array:
        # The test functions are held still. Their motion would count only times the residual.
        held, fixed = lax.stop_gradient((block, theta))
        _, pull = jax.vjp(lambda block: self._residuals(block, group, fixed), held)
        return pull(self._residuals(block, group, theta))[0]

    def _solve(self, block: Array, group: Row, theta: Array) -> Roots:
        space, states = self._space, self._states
        wave = jnp.cos(math.pi * space.to_unit(states).sum(axis=1))
        error = space.coefficients(states, jnp.outer(wave, jnp.ones(math.prod(space.shape))))[0]

        def probe(x: Array) -> Probe:
            value, jacobian = value_and_jacobian(lambda x: self._residuals(x, group, theta), x)
            factor, _ = linalg.damped_cholesky(jacobian.T @ jacobian)
            gradient = value @ jacobian
            step = -factor.solve(gradient[:, None])[:, 0]
            distance = jnp.sum((step / (1 + jnp.abs(x))) ** 2)
            scale = jnp.linalg.norm(jacobian[:, : len(error)] @ error)
            return Probe(x, step, value @ value, -2 * gradient @ step, distance, (factor, scale))

        outcome = newton(probe, block, _TOLERANCE, _MAX_STEPS)
        last = outcome.probe
        factor, scale = last.details
        # With several residuals for each unknown, a small sum cannot come from fitting the points.
        size = _size(jax.vmap(space.function(last.point, group))(states)) + _ROUNDING
        accurate = jnp.sqrt(last.merit) <= _LARGEST_SHARE * size * scale
        return Roots(last.point, last.step, factor, last.merit, outcome.converged & accurate)

    def _residuals(self, block: Array, group: Row, theta: Array) -> Array:
        p = self._space.function(block, group)
        return self._space.residuals(p, theta, self._states, self._problem.masses)


def fine_system(
    model: ContinuousModel, data: Data, criterion: Criterion, rival: Sieve | None = None
) -> FineSystem:
    """The system that suits the model's equations, on a sieve finer than its own and `rival`."""
    sieve = fine_sieve(model, rival)
    return (Galerkin if is_square(model) else LeastSquares)(model, data, criterion, sieve)


def fine_sieve(model: ContinuousModel, rival: Sieve | None = None) -> Basis:
    """A sieve larger than the model's own, and than `rival`, and free of their shapes."""
    dimensions = state_dimensions(model)
    rivals = [each.sieve if isinstance(each, Shaped) else each for each in (model.sieve(), rival)]
    if isinstance(rivals[0], Chebyshev) and dimensions == 1 and not is_square(model):
        # Polynomials solve a smooth differential equation far better than as many splines.
        least = max(rivals[0].grown().grown().size, _FEWEST_POLYNOMIALS)
        return Chebyshev(max(least, *(each.count(1) for each in _grown(rivals))))
    usual = {1: BSpline(64), 2: BSpline(18)}.get(dimensions) or polynomial_within(500, dimensions)
    return max([usual, *_grown(rivals)], key=lambda sieve: sieve.count(dimensions))


def _grown(sieves: list[Any]) -> list[Basis]:
    # A network's functions are good only once trained, so its size says nothing here.
    fixed = [each for each in sieves if isinstance(each, Basis) and not isinstance(each, Neural)]
    return [grown for each in fixed if isinstance(grown := each.grown(), Basis)]


def is_square(model: ContinuousModel) -> bool:
    """Whether the model has one equation for each element of p, and no other."""
    if model.defines("boundary") or model.defines("scalars"):
        return False
    if model.defines("psi"):
        return True

    def example(vector: Array, state: Array) -> tuple[Array, Array]:
        theta = Theta(vector, model.names)
        p = stand_in(model, theta)
        return p(state), jnp.asarray(model.residual(p, theta, state))

    sizes = len(model.names), state_dimensions(model)
    p, residual = jax.eval_shape(example, *map(jnp.zeros, sizes))
    return p.size == residual.size


def _size(residual: Array) -> Array:
    return jnp.sqrt(jnp.mean(residual**2))


def _allowance(p: Array, share: float) -> Array:
    return share * jnp.sqrt(p.var(axis=0).mean()) + _ROUNDING * (1 + jnp.abs(p).max())
