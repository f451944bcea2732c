"""Equations that pin p down, and how to solve them: with their Jacobian, or with its products."""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.kernels import optimised_kernel
from seesjax.kinds.equations import Equations
from seesjax.kinds.scored import Point
from seesjax.model.solution import Fitted
from seesjax.numerics import linalg
from seesjax.numerics.arrays import on_host, when, xp
from seesjax.numerics.implicit import implicit_root
from seesjax.numerics.krylov import Search, Solved, gmres
from seesjax.numerics.roots import Roots, examine, find_root

# Each Newton step mends the error of the last, so an iterative solve for it may be rough.
_ROUGH = 1e-3
_MAX_ITERATIVE_STEPS = 40
_FEWEST_DIRECTIONS = 8
MOST_DENSE = 500
"""A dense Jacobian takes a product for each unknown. Beyond this, iterations take fewer."""


class Patience(NamedTuple):
    """The most Newton steps, and products in one linear solve; and a squared step that will do."""

    steps: Any = 100
    products: Any = math.inf
    tolerance: Any = 0.0


class Solvable(Equations):
    """The unknowns are p, or its coefficients in a sieve that stands in for the exact p."""

    shape: tuple[int, ...]
    """The shape of one block, as the model sees it."""
    tolerance: float = 1e-12
    """The squared distance from the peak of ℓ, in standard errors, at which a search may stop."""
    step_tolerance: float = 1e-12
    """The squared relative step that ends an iterative solve. That step is then taken."""
    first_window: int = 40
    """Most iterative solves need no more directions, and take less time than clearing more."""
    first_numbers: int = 2**20
    """Nor may those hold more numbers than this, or reading them costs more than restarting."""

    @abc.abstractmethod
    def unstack(self, p: Array) -> Array:
        """p as a user sees it: by row, or as the model's table."""

    @property
    def _search_in_use(self) -> Search | None:
        """A small system gives up iterating once that has proved slow."""
        return None if "slow" in self.bound else self.search

    def linearise(self, p: Array, theta: Array) -> tuple[Array, Any]:
        """The condition, and what solves with its Jacobian in p."""
        point = Point(p, theta)
        if search := self._search_in_use:
            return self.changes(point)[0], Products(self, point, search)
        value, jacobian = self.changes(point, Point(xp.eye(p.shape[1])[None], None))
        return value, linalg.lu(jacobian)

    def solve(self, p: Array, theta: Array, patience: Patience | None = None) -> Roots:
        """The solution nearest `p`."""
        steps, budget, tolerance = patience or Patience()
        if not (search := self._search_in_use):
            exactly = functools.partial(examine, lambda p: self.linearise(p, theta))
            return find_root(exactly, p, max_steps=steps)
        rough = search._replace(tolerance=_ROUGH, budget=budget)

        def roughly(p: Array) -> tuple[Array, Products]:
            return self.changes(Point(p, theta))[0], Products(self, Point(p, theta), rough)

        # A product cannot leave the loop, so it is formed anew, and may as well be a step further.
        limits = xp.maximum(tolerance, self.step_tolerance), xp.minimum(steps, _MAX_ITERATIVE_STEPS)
        roots = find_root(lambda p: examine(roughly, p)._replace(factor=None), p, *limits)
        p = xp.where(roots.found[:, None], roots.point + roots.step, roots.point)
        search = search._replace(budget=xp.where(roots.found[0], 3 * budget, 0.0))
        factor = Products(self, Point(p, theta), search)
        return roots._replace(point=p, step=xp.zeros_like(p), factor=factor)

    def contradicts(self, fitted: Fitted) -> Any:
        """Whether a solution that came from the model itself breaks that model's equations."""
        return False

    def root(self, theta: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The solution as a differentiable function of θ, and in which blocks it was found."""
        held, guess = (theta, guess) if on_host() else lax.stop_gradient((theta, guess))
        start = self.guess(held)
        roots = self.solve(start if guess is None else xp.reshape(guess, start.shape), held)
        p = xp.where(roots.found[:, None], roots.point + roots.step, xp.nan)
        return p if on_host() else self._following(p, theta, roots.factor), roots.found

    def _following(self, p: Array, theta: Array, factor: Any) -> Array:
        return implicit_root(self.condition, p, theta, factor, self.search)

    @optimised_kernel
    def iterate(
        self, point: Point, rhs: Array, guess: Array, search: Search, transpose: bool
    ) -> Solved:
        """Solve with the Jacobian at the point, by its products."""
        product = jax.linearize(lambda p: self.condition(p, point.theta), point.beta)[1]

        def transposed(x: Array) -> Array:
            return jax.linear_transpose(product, x)(x)[0]

        return gmres(transposed if transpose else product, rhs, guess, search)


@dataclasses.dataclass(frozen=True)
class Products:
    """A Jacobian that is never formed. It stands in for a factor."""

    system: Solvable
    point: Point
    search: Search

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for each column on the last axis. A solve that does not converge gives NaN."""
        search = self.search._replace(stride=0.0)
        return self.refine(rhs, xp.zeros_like(rhs), search, transpose).x

    def refine(self, rhs: Array, guess: Array, search: Search, transpose: bool = False) -> Solved:
        """A better solution than `guess`."""
        columns, few = rhs.shape[-1], min(self.system.first_window, search.window)
        narrow = min(few, max(self.system.first_numbers // rhs.shape[1], _FEWEST_DIRECTIONS))
        if on_host() and not transpose and (spare := len(self.point.theta) - columns) > 0:
            # Newton's steps then share the kernel of dp/dθ.
            rhs, guess = (xp.dstack([x, xp.zeros((*x.shape[:2], spare))]) for x in (rhs, guess))

        def run(guess: Array, window: int, budget: Any) -> Solved:
            limited = search._replace(window=window, budget=xp.float64(1) * budget)
            return self.system.iterate(self.point, rhs, guess, limited, transpose)

        def widely(first: Solved) -> Solved:
            if on_host() and rhs.shape[1] <= MOST_DENSE:
                self.system.bound["slow"] = True
                x = self.system.linearise(*self.point)[1].solve(rhs, transpose)
                return first._replace(x=x, converged=xp.isfinite(x).all(), excess=xp.float64(0))
            found = run(first.x, search.window, search.budget - first.products)
            return found._replace(products=first.products + found.products)

        if narrow == search.window:
            found = run(guess, narrow, search.budget)
        else:
            found = run(guess, narrow, xp.minimum(2 * few, search.budget))
            hopeful = xp.isfinite(found.excess) & (found.products < search.budget)
            found = when(~found.converged & hopeful, widely, found)
        return found._replace(x=xp.where(found.converged, found.x[..., :columns], jnp.nan))
