"""The exact likelihood θ ↦ ℓ(p(θ), θ), differentiated through the equilibrium condition."""

from typing import Any, NamedTuple

from jax import Array

from seesjax.kinds.equations import Equations, Penalty
from seesjax.kinds.scored import Point, project
from seesjax.kinds.solvable import Products, Solvable
from seesjax.numerics.arrays import xp
from seesjax.numerics.krylov import Solved

# The gradient errs by the product of the slopes' and the multipliers' errors, so only the
# information asks much of either.
_SLACK = 25.0
# The multipliers enter it only through a term whose mean is zero.
_ADJOINT = 1e-4


class Reduction(NamedTuple):
    """The Lagrangian ℓ + λ·condition, seen along the equilibrium. `slopes` is dp/dθ.

    `roughness` exceeds 1 while solutions that were refined from a guess are not yet accurate, and
    `products` is the most that an iterative solve took.
    """

    value: Array
    gradient: Array
    information: Array
    slopes: Array
    multipliers: Array
    roughness: Array
    products: Array


class Reference(NamedTuple):
    """ℓ at the exact equilibrium, or on a finer sieve, with its derivatives in θ."""

    loglik: Array
    gradient: Array
    information: Array
    found: Array

    def scaled(self, by: Array) -> "Reference":
        return Reference(by * self.loglik, by * self.gradient, by * self.information, self.found)


def reduce(
    system: Solvable,
    point: Point,
    factor: Any,
    repair: Array | None = None,
    near: tuple[Array, Array] | None = None,
    last: Any = False,
) -> Reduction:
    """Z'∇²(ℓ + λ·condition)Z with Z = (dp/dθ, I): the paper's corollary for MPEC.

    `factor` solves with the condition's Jacobian. Off equilibrium, `repair` is the Newton step in
    p, and the gradient is the one that holds after it. Iterative solves for the slopes and the
    multipliers take one stride from those that are `near`, unless this may be the `last` step.
    """
    size, roughness, products = len(point.theta), xp.float64(0), xp.int64(0)
    pushes = system.changes(point, Point(None, xp.eye(size)))[1]
    if system.criterion.is_simulated and repair is None:
        # A simulation is then run once, and forwards. Its second derivatives are mostly kinks.
        return by_gauss_newton(system, point, -factor.solve(pushes))[0]
    if near is not None and isinstance(factor, Products):
        tolerance, stride = _SLACK * factor.search.tolerance, factor.search.stride * (1 - last)
        search = factor.search._replace(tolerance=tolerance, stride=stride)
        forward = factor.refine(-pushes, near[0], search)
        back = _refined_multipliers(system, point, factor, near[1], 10 * stride)
        slopes, multipliers = forward.x, back.x[..., 0]
        roughness = xp.maximum(forward.excess, back.excess)
        products = xp.maximum(forward.products, back.products)
    else:
        slopes, multipliers = -factor.solve(pushes), _multipliers(system, point, factor)
    moves = slopes if repair is None else xp.concatenate([slopes, repair[..., None]], -1)
    value, gradient, information = lagrangian(system, point, multipliers, moves)
    if repair is not None:
        gradient, information = gradient - information[:, -1], information[:, :-1]
    information = (information + information.T) / 2
    return Reduction(value, gradient, information, slopes, multipliers, roughness, products)


def with_old_slopes(
    system: Solvable, point: Point, factor: Products, near: tuple[Array, Array], information: Array
) -> Reduction:
    """The value and the gradient alone, by one iterative solve in place of one for each slope."""
    back = _refined_multipliers(system, point, factor, near[1], factor.search.stride)
    here, _ = system.expand(point, Penalty(multipliers := back.x[..., 0]))
    gradient = project(Point(*map(xp.add, here.score, here.pull)), near[0])
    value = here.loglik + xp.sum(multipliers * here.value)
    return Reduction(value, gradient, information, near[0], multipliers, xp.inf, back.products)


def by_gauss_newton(
    system: Solvable, point: Point, slopes: Array
) -> tuple[Reduction, Array, Array]:
    """That of moments without their second derivatives; the whitened moments; their Jacobian."""
    criterion: Any = system.criterion
    terms, changes, _ = system.measure(point, slopes, False)
    misses = criterion.whitened(terms)
    jacobian = criterion.information_root(changes)
    found = criterion.total(terms), -misses @ jacobian, jacobian.T @ jacobian, slopes
    rest = xp.zeros_like(point.beta), xp.float64(0), xp.int64(point.beta.size)
    return Reduction(*found, *rest), misses, jacobian


def lagrangian(
    equations: Equations, point: Point, multipliers: Array, moves: Array
) -> tuple[Array, Array, Array]:
    """ℓ + λ·condition, its gradient in θ as β follows, and minus that gradient's derivatives.

    The first `moves` of β go with the elements of θ. The multipliers make the Lagrangian flat in
    β, and that stands in for the term in β''(θ), so no further solve is needed.
    """
    size = len(point.theta)
    directions, slopes = Point(moves, xp.eye(size, moves.shape[-1])), moves[..., :size]
    here, (bends,) = equations.expand(point, Penalty(multipliers), directions)
    gradient, hessian = (
        project(Point(*map(xp.add, each.score, each.pull)), slopes) for each in (here, bends)
    )
    return here.loglik + xp.sum(multipliers * here.value), gradient, -hessian


def reference_of(
    system: Solvable, start: Array, theta: Array, information: Array | None = None
) -> tuple[Reference, Array]:
    """ℓ and its derivatives at the solution nearest `start`, and that solution.

    Where the `information` is known, no slopes are needed.
    """
    solved = system.solve(start, theta)
    point, found = Point(solved.point, theta), xp.all(solved.found)
    if information is None or system.criterion.is_simulated:
        return Reference(*reduce(system, point, solved.factor)[:3], found), solved.point
    loglik, score = system.score(point)
    multipliers = -solved.factor.solve(score.beta[..., None], transpose=True)[..., 0]
    value, pushes = system.changes(point, Point(None, xp.eye(len(theta))))
    gradient = score.theta + xp.tensordot(multipliers, pushes, 2)
    here = loglik + xp.sum(multipliers * value)
    return Reference(here, gradient, information, found), solved.point


def _refined_multipliers(
    system: Solvable, point: Point, factor: Products, guess: Array, stride: Any
) -> Solved:
    tolerance = xp.maximum(_SLACK * factor.search.tolerance, _ADJOINT)
    search = factor.search._replace(tolerance=tolerance, stride=stride)
    pull = system.score(point)[1].beta[..., None]
    return factor.refine(-pull, guess[..., None], search, transpose=True)


def _multipliers(system: Solvable, point: Point, factor: Any) -> Array:
    return -factor.solve(system.score(point)[1].beta[..., None], transpose=True)[..., 0]
