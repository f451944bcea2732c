"""A continuous model solved on a fine sieve, which stands in for its exact equilibrium.

A solution's residual is orthogonal to as many test functions as there are unknowns. For an
equation shaped like p, those are the sieve's own. Otherwise they are the residual's derivatives
in β, which is least squares.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import construct, kernel, optimised_kernel
from seesjax._jax.platforms import tuned_for_cpu
from seesjax.kinds.continuous.equations import SieveEquations
from seesjax.kinds.memory import require_memory
from seesjax.kinds.solvable import Patience, Solvable
from seesjax.model.base import Data, Row
from seesjax.model.continuous import ContinuousModel, stand_in, state_dimensions
from seesjax.model.criteria import Criterion
from seesjax.model.parameters import Theta
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.arrays import on_host
from seesjax.numerics.implicit import implicit_root
from seesjax.numerics.jacobians import value_and_jacobian
from seesjax.numerics.newton import Probe, newton
from seesjax.numerics.roots import Roots, find_many_roots
from seesjax.sieves import Basis, BSpline, Chebyshev, Halton, Neural, Quadrature, Shaped, Sieve
from seesjax.sieves.polynomial import polynomial_within

# The root mean square of the residual, as a share of p's spread over the domain.
_LARGEST_RESIDUAL = 0.01
_NEGLIGIBLE_RESIDUAL = 1e-5
# The same, as a share of the residual that a smooth error as large as p would leave.
_LARGEST_SHARE = 3e-3
_ROUNDING = 1e-9
_TEST_POINTS = 1000
# On the squared relative step.
_TOLERANCE = 1e-16
_MAX_STEPS = 100
_FEWEST_POLYNOMIALS = 40


class FineSystem(SieveEquations, Solvable):
    """p is a block of coefficients for each group. A solve fails if it leaves a large residual."""

    def __init__(
        self, model: ContinuousModel, data: Data, criterion: Criterion, sieve: Basis
    ) -> None:
        dimensions = state_dimensions(model)
        points = Quadrature() if dimensions == 1 else Halton()
        require_memory(
            points.count(sieve, dimensions) * sieve.count(dimensions),
            f"Solving {type(model).__name__} on the finer sieve {sieve.label}",
            "Use a smaller sieve.",
        )
        super().__init__(model, data, criterion, sieve, points)
        self.shape = (self.space.size,)

    @kernel
    def near(self, fitted: Fitted, theta: Array) -> Array:
        """A start on the same branch as a fit, unless that fit is of another form of the model."""
        if fitted.inputs is None or not self._is_like(fitted):
            return self.guess(theta)
        return self.space.closest(theta, fitted.inputs, fitted.p)

    def unstack(self, p: Array) -> Array:
        return p

    @kernel
    def improves_on(self, fitted: Fitted, p: Array, theta: Array) -> Array:
        """Whether `p` is closer to equilibrium than a fit. If not, it cannot judge that fit."""
        if fitted.inputs is None or not self._is_like(fitted):
            return jnp.array(True)
        named, states = self.named(theta), fitted.inputs
        residual = self.space.over_groups(
            lambda p: jax.vmap(lambda x: jnp.asarray(self.model.residual(p, named, x)))(states), p
        )
        allowed = _size(fitted.residual) + _allowance(fitted.p, _NEGLIGIBLE_RESIDUAL)
        return _size(residual) <= allowed

    def _by_group(self, function: Callable[[Array, Row], Any], p: Array) -> Any:
        """Groups take turns, so that none waits for the steps of another."""
        if not self.space.groups:
            return jax.tree.map(lambda x: x[None], function(p[0], {}))
        if not tuned_for_cpu():
            return jax.vmap(function)(p, self.space.groups)
        return lax.map(lambda each: function(*each), (p, self.space.groups))

    def _is_like(self, fitted: Fitted) -> bool:
        groups = (self.space.blocks,) if self.space.groups else ()
        return fitted.p.shape[1:] == (*groups, *self.space.shape)


@final
class Galerkin(FineSystem):
    """The sieve fits none of p − Ψ."""

    def condition(self, p: Array, theta: Array) -> Array:
        return jax.vmap(self._condition, (0, 0, None))(p, self.space.groups, theta)

    def linearise(self, p: Array, theta: Array) -> tuple[Array, linalg.Solver]:
        value, jacobian = self._jacobian(p, theta)
        return value, linalg.lu(jacobian)

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        roots = self.solve_roughly(p, theta, patience)
        return roots._replace(found=roots.found & self._is_accurate(roots.point, theta))

    def solve_roughly(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        """The solution, however large a residual it leaves."""
        if len(p) == 1:
            return super().solve(p, theta, patience)
        return find_many_roots(lambda p: self.linearise(p, theta), p, None)

    @optimised_kernel
    def misfit_and_knots(self, p: Array, theta: Array) -> tuple[Array, Array]:
        """The residual as a share of p's spread, and the knots that would even it out."""
        sieve: Any = self.space.sieve

        def of_group(block: Array, group: Row) -> Array:
            values = jax.vmap(self.space.function(block, group))(self.states)
            gaps = self._at(self._gap, block, group, theta, self.states)
            return jnp.mean(gaps**2, axis=1) / _allowance(values, 1.0) ** 2

        squares, points = self._by_group(of_group, p).mean(axis=0), self.space.to_unit(self.states)
        volumes = sieve.volumes(points)
        return jnp.sqrt(squares @ volumes / volumes.sum()), sieve.better_knots(points, squares)

    def _condition(self, block: Array, group: Row, theta: Array) -> Array:
        return self._moments(self._at(self._gap, block, group, theta, self.states))

    @kernel
    def _jacobian(self, p: Array, theta: Array) -> tuple[Array, Array]:
        def of_group(block: Array, group: Row) -> tuple[Array, Array]:
            # A state's gap has few elements, so its derivative in β is far cheaper in reverse.
            both = jax.jacrev(lambda *at: (self._gap(*at),) * 2, has_aux=True)
            slopes, gaps = self._at(both, block, group, theta, self.states)
            return self._moments(gaps), self._moments(slopes)

        return self._by_group(of_group, p)

    @kernel
    def _is_accurate(self, p: Array, theta: Array) -> Array:
        unseen = self.space.scattered(_TEST_POINTS)

        def of_group(block: Array, group: Row) -> Array:
            values = jax.vmap(self.space.function(block, group))(unseen)
            gaps = self._at(self._gap, block, group, theta, unseen)
            return _size(gaps) <= _allowance(values, _LARGEST_RESIDUAL)

        return self._by_group(of_group, p)

    def _moments(self, gaps: Array) -> Array:
        """The mean product of each element's gap with each function of the sieve."""
        moments = jnp.einsum("sk,se...->ek...", self.space.basis(self.states), gaps) / len(gaps)
        return moments.reshape(-1, *gaps.shape[2:])

    def _gap(self, block: Array, group: Row, theta: Array, state: Array) -> Array:
        p, named = self.space.function(block, group), self.named(theta)
        if self.model.defines("psi"):
            return jnp.ravel(p(state) - self.model.psi(p, named, state))
        return jnp.ravel(self.model.residual(p, named, state))

    @staticmethod
    def _at(function: Callable[..., Array], *arguments: Any) -> Array:
        return jax.vmap(function, (None, None, None, 0))(*arguments)


class _Closest(NamedTuple):
    """Solves with a tall Jacobian by least squares. Its motion counts only times the residual."""

    jacobian: Array
    normal: linalg.Solver

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if transpose:
            return self.jacobian @ self.normal.solve(rhs)
        return self.normal.solve(self.jacobian.mT @ rhs)


@final
class LeastSquares(FineSystem):
    """The residuals and boundary conditions are as small as the sieve can make them."""

    # Derivatives of a differential equation are long programs on few numbers, so the optimiser
    # would cost more than it saves unless the data are large.
    _changes, _score, _expand = (
        kernel(inspect.unwrap(x)) for x in (Solvable._changes, Solvable._score, Solvable._expand)
    )

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        roots = self._solve_all(p, theta)
        jacobian, factor = roots.factor
        if on_host():
            factor = linalg.damped_cholesky(jacobian.mT @ jacobian)[0]
        return roots._replace(factor=_Closest(jacobian, factor))

    def _following(self, p: Array, theta: Array, factor: _Closest) -> Array:
        def normal(p: Array, theta: Array) -> Array:
            held = lax.stop_gradient((p, theta))
            return jax.vjp(self.condition, *held)[1](self.condition(p, theta))[0]

        return implicit_root(normal, p, theta, factor.normal)

    @kernel
    def _solve_all(self, p: Array, theta: Array) -> Roots:
        return self._by_group(lambda block, group: self._solve(block, group, theta), p)

    def _solve(self, block: Array, group: Row, theta: Array) -> Roots:
        space, states = self.space, self.states
        wave = jnp.cos(math.pi * space.to_unit(states).sum(axis=1))
        error = space.coefficients(states, jnp.outer(wave, jnp.ones(math.prod(space.shape))))[0]

        def probe(x: Array) -> Probe:
            value, jacobian = value_and_jacobian(lambda x: self._residuals(x, group, theta), x)
            factor, _ = linalg.damped_cholesky(jacobian.T @ jacobian)
            gradient = value @ jacobian
            step = -factor.solve(gradient[:, None])[:, 0]
            distance = jnp.sum((step / (1 + jnp.abs(x))) ** 2)
            scale = jnp.linalg.norm(jacobian[:, : len(error)] @ error)
            details = (jacobian, factor), scale
            return Probe(x, step, value @ value, -2 * gradient @ step, distance, details)

        outcome = newton(probe, block, _TOLERANCE, _MAX_STEPS)
        last = outcome.probe
        factor, scale = last.details
        # With several residuals for each unknown, a small sum cannot come from fitting the points.
        size = _size(jax.vmap(space.function(last.point, group))(states)) + _ROUNDING
        accurate = jnp.sqrt(last.merit) <= _LARGEST_SHARE * size * scale
        return Roots(last.point, last.step, factor, last.merit, outcome.converged & accurate)

    def _residuals(self, block: Array, group: Row, theta: Array) -> Array:
        p = self.space.function(block, group)
        return self.space.residuals(p, theta, self.states, self.masses)


def fine_system(
    model: ContinuousModel, data: Data, criterion: Criterion, rival: Sieve | None = None
) -> FineSystem:
    """The system that suits the model's equations, on a sieve finer than its own and `rival`."""
    sieve = fine_sieve(model, rival)
    return construct(Galerkin if is_square(model) else LeastSquares, model, data, criterion, sieve)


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


@from_shapes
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
    p, residual = jax.eval_shape(example, *(jax.ShapeDtypeStruct((n,), float) for n in sizes))
    return p.size == residual.size


def _size(residual: Array) -> Array:
    return jnp.sqrt(jnp.mean(residual**2))


def _allowance(p: Array, share: float) -> Array:
    return share * jnp.sqrt(p.var(axis=0).mean()) + _ROUNDING * (1 + jnp.abs(p).max())
