"""A continuous model solved on a fine sieve, which stands in for its exact equilibrium."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.core.continuous import ContinuousModel, Function, state_dimensions
from seesjax.core.criteria import Criterion
from seesjax.core.model import Data
from seesjax.core.solution import Fitted
from seesjax.problems.continuous.problem import ContinuousProblem
from seesjax.problems.memory import require_room
from seesjax.problems.system import Equations
from seesjax.sieves import Basis, BSpline, Halton, Neural, Quadrature, Sieve
from seesjax.sieves.polynomial import polynomial_within
from seesjax.solvers.roots import Roots, find_root

# The root mean square of the residual, as a share of p's spread over the domain.
_LARGEST_RESIDUAL = 0.01
_NEGLIGIBLE_RESIDUAL = 1e-5
_ROUNDING = 1e-9
_TEST_POINTS = Halton(1000, seed=1)


class GalerkinSystem(Equations):
    """p is one block of coefficients, and the condition is that the sieve fits none of p − Ψ.

    The sieve is larger than the model's own, and than `rival`, a sieve to be judged against it.
    """

    def __init__(
        self, model: ContinuousModel, data: Data, criterion: Criterion, rival: Sieve | None = None
    ) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        dimensions = state_dimensions(model)
        self._sieve = fine_sieve(model, rival)
        points = Quadrature() if dimensions == 1 else Halton()
        require_room(
            points.count(self._sieve, dimensions) * self._sieve.count(dimensions),
            f"Solving {type(model).__name__} on the finer sieve {self._sieve.label}",
            "Use a smaller sieve.",
        )
        self._problem = ContinuousProblem(model, data, criterion, self._sieve, points)
        self.shape = (math.prod(self._problem.shape), self._sieve.count(dimensions))
        self._basis = self._problem.basis(self._problem.states)

    def function(self, p: Array) -> Function:
        """The function that these coefficients stand for."""
        return self._problem.function(p)

    def terms(self, p: Array, theta: Array) -> Array:
        return self._problem.terms(p, theta)

    def guess(self, theta: Array) -> Array:
        return self._problem.start(theta)

    def near(self, fitted: Fitted, theta: Array) -> Array:
        """A start on the same branch as a fit, unless that fit is of another form of the model."""
        if fitted.inputs is None or fitted.p.shape[1:] != self._problem.shape:
            return self.guess(theta)
        return self._problem.closest(fitted.inputs, fitted.p)

    def unstack(self, p: Array) -> Array:
        return p.reshape(self.shape)

    def condition(self, p: Array, theta: Array) -> Array:
        return self._moments(self._gaps(p[0], theta, self._problem.states))[None]

    def solve(self, p: Array, theta: Array) -> Roots:
        """The solution nearest `p`. It fails if the sieve leaves a large residual."""
        # A state's gap has few elements, so its derivative in β is far cheaper in reverse.
        derivative = jax.vmap(jax.jacrev(self._gap), (None, None, 0))

        def linearised(p: Array) -> Array:
            held = lax.stop_gradient(p)
            jacobian = self._moments(derivative(held[0], theta, self._problem.states))
            return self.condition(held, theta) + (p - held) @ jacobian.T

        roots = find_root(linearised, p)
        return roots._replace(found=roots.found & self._is_accurate(roots.point[0], theta))

    def improves_on(self, fitted: Fitted, p: Array, theta: Array) -> Array:
        """Whether `p` is closer to equilibrium than a fit. If not, it cannot judge that fit."""
        if fitted.inputs is None or fitted.p.shape[1:] != self._problem.shape:
            return jnp.array(True)
        function, named = self.function(p), self.named(theta)
        residual = jax.vmap(lambda x: self.model.residual(function, named, x))(fitted.inputs)
        return _size(residual) <= _size(fitted.residual) + _allowance(
            fitted.p, _NEGLIGIBLE_RESIDUAL
        )

    def _moments(self, gaps: Array) -> Array:
        """The mean product of each element's gap with each function of the sieve."""
        moments = jnp.einsum("sk,se...->ek...", self._basis, gaps) / len(gaps)
        return moments.reshape(-1, *gaps.shape[2:])

    def _gap(self, beta: Array, theta: Array, state: Array) -> Array:
        p, named = self.function(beta), self.named(theta)
        if self.model.defines("psi"):
            return jnp.ravel(p(state) - self.model.psi(p, named, state))
        return jnp.ravel(self.model.residual(p, named, state))

    def _gaps(self, beta: Array, theta: Array, states: Array) -> Array:
        return jax.vmap(self._gap, (None, None, 0))(beta, theta, states)

    def _is_accurate(self, beta: Array, theta: Array) -> Array:
        """Whether the gap is small at points that the solution has not seen."""
        states = ContinuousProblem(self.model, {}, self.criterion, self._sieve, _TEST_POINTS).states
        p = jax.vmap(self.function(beta))(states)
        return _size(self._gaps(beta, theta, states)) <= _allowance(p, _LARGEST_RESIDUAL)


def fine_sieve(model: ContinuousModel, rival: Sieve | None = None) -> Basis:
    """A sieve larger than the model's own, and than `rival`."""
    dimensions, rivals = state_dimensions(model), (model.sieve(), rival)
    usual = {1: BSpline(64), 2: BSpline(18)}.get(dimensions) or polynomial_within(500, dimensions)
    # A network's functions are good only once trained, so its size says nothing here.
    fixed = [each for each in rivals if isinstance(each, Basis) and not isinstance(each, Neural)]
    larger = [grown for each in fixed if isinstance(grown := each.grown(), Basis)]
    return max([usual, *larger], key=lambda sieve: sieve.count(dimensions))


def _size(residual: Array) -> Array:
    return jnp.sqrt(jnp.mean(residual**2))


def _allowance(p: Array, share: float) -> Array:
    return share * jnp.sqrt(p.var(axis=0).mean()) + _ROUNDING * (1 + jnp.abs(p).max())
