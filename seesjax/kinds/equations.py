"""ℓ(β, θ) beside equations for β, and the kernels that differentiate the two.

Each block's equations read that block alone. A small model runs one kernel for everything, since
compiling is nearly all of its cost. A larger one has a kernel for each thing that is asked.
"""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax._jax.barriers import stored
from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import kernel, optimised_kernel
from seesjax._jax.work import uses, work
from seesjax.kinds.scored import Point, Scored
from seesjax.model.base import Data
from seesjax.model.parameters import Theta
from seesjax.numerics.arrays import on_host
from seesjax.numerics.jacobians import along
from seesjax.numerics.krylov import Search

COSTLY = 2e7
"""Operations. The few dozen steps of a fit, at this much each, take as long as compiling one."""
# An exact estimator has few kernels to save, so it shares one only where that costs very little.
_SLIGHT = 2e6


class Penalty(NamedTuple):
    """The function multipliers·r − weight·r² of the equations' values r.

    With `rough` at 1, r is measured from where it stands. That leaves Gauss–Newton's Hessian.
    """

    multipliers: Any = 0.0
    weight: Any = 0.0
    rough: Any = 0.0


class Expansion(NamedTuple):
    """ℓ and its gradient `score`, and the equations' `value` and a penalty's gradient `pull`."""

    loglik: Array
    score: Point
    value: Array
    pull: Any


class Cost(NamedTuple):
    """The shapes of the unknowns and equations, and the operations that one evaluation takes."""

    blocks: int
    size: int
    equations: int
    of_equations: int
    of_loglik: int
    reverse_only: bool
    """Whether the code has a `custom_vjp`, whose rule one shared kernel would pass over."""

    def of_all(self, directions: int) -> int:
        return directions * (self.of_equations + self.of_loglik)


class Equations(Scored):
    """Directions are `Point`s. None stands still, and a β with one block moves every block."""

    model: Any
    data: Data
    search: Search | None = None
    """How to solve linear systems whose matrix is too large to form."""
    _shared: tuple[int, int] | None = None
    """How many directions and equations the one kernel takes, if there is just one."""

    @abc.abstractmethod
    def condition(self, beta: Array, theta: Array) -> Array:
        """What is zero in equilibrium, with a row for each block."""

    def named(self, theta: Array) -> Theta:
        return Theta(theta, self.model.names)

    def sharing(self, directions: int, most: float = _SLIGHT) -> Self:
        """The same, with one kernel for up to this many directions if that is the cheaper."""
        alone = self.search or self.criterion.is_simulated
        if not on_host() or alone or self.shared_directions >= directions:
            return self
        cost = cost_of(self)
        small = cost.of_all(directions) <= most and not cost.reverse_only
        return self.replace(_shared=(directions, cost.equations) if small else None)

    @property
    def shared_directions(self) -> int:
        return self._shared[0] if self._shared else 0

    def changes(self, point: Point, directions: Point | None = None) -> tuple[Array, Any]:
        """The equations' values, and their derivatives along the directions."""
        sets = [] if directions is None else [directions]
        if not self._can_share(sets):
            return self._changes(point, directions)
        here, changes = self._expand_shared(point, Penalty(), sets)
        return here.value, changes[0].value if sets else None

    def score(self, point: Point) -> tuple[Array, Point]:
        """ℓ and its gradient."""
        return (
            self._expand_shared(point, Penalty(), [])[0][:2]
            if self._can_share([])
            else self._score(point)
        )

    def expand(
        self, point: Point, penalty: Penalty, *directions: Point
    ) -> tuple[Expansion, list[Expansion]]:
        """The expansion at the point, and its derivatives along each set of directions."""
        expand = self._expand_shared if self._can_share(directions) else self._expand
        return expand(point, penalty, list(directions))

    @optimised_kernel
    def _changes(self, point: Point, directions: Point | None) -> tuple[Array, Any]:
        if directions is None:
            return self.condition(*point), None
        value, changes = self._along(
            lambda x, theta: self.condition(x.T, theta).T, point, directions
        )
        return value.T, changes.T

    @optimised_kernel
    def _score(self, point: Point) -> tuple[Array, Point]:
        return jax.value_and_grad(lambda point: self.loglik(*point))(point)

    def _expansions(
        self, point: Point, penalty: Penalty, directions: list[Point]
    ) -> tuple[Expansion, list[Expansion]]:
        multipliers, weight = jnp.transpose(penalty.multipliers), jnp.transpose(penalty.weight)

        def expansion(*at: Array) -> Expansion:
            loglik, score = jax.value_and_grad(lambda x, t: self.loglik(x.T, t), (0, 1))(*at)
            value, back = jax.vjp(lambda x, t: self.condition(x.T, t).T, *at)
            gap = value - penalty.rough * lax.stop_gradient(value)
            pull = back(multipliers - 2 * weight * gap)
            return Expansion(loglik, Point(*score), value, Point(*pull))

        # Apart, neither set of directions carries the other's derivatives.
        found = [self._along(expansion, point, each) for each in directions]
        here = found[0][0] if found else expansion(point.beta.T, point.theta)
        return jax.tree.map(jnp.transpose, (here, [changes for _, changes in found]))

    _expand, _expand_small = optimised_kernel(_expansions), kernel(_expansions)

    def _along(self, function: Any, point: Point, directions: Point) -> tuple[Any, Any]:
        """Here every array is transposed, so that the blocks come last, where XLA vectorises."""
        moves = jax.tree.map(lambda x: stored(jnp.transpose(x)), directions)

        def moved(move: Point) -> Any:
            at = zip((point.beta.T, point.theta), move, strict=True)
            return function(*(x if step is None else x + step for x, step in at))

        still = jax.tree.map(lambda x: jnp.zeros(x.shape[1:]), moves)
        # One at a time, a large system's memory does not grow with the number of parameters.
        in_turn = self.search is not None and _count(directions) < point.beta.shape[1]
        return along(moved, still, moves, in_turn)

    def _can_share(self, directions: Any) -> bool:
        shares = self._shared is not None and on_host()
        return shares and sum(map(_count, directions)) <= self.shared_directions

    def _expand_shared(
        self, point: Point, penalty: Penalty, directions: list[Point]
    ) -> tuple[Expansion, list[Expansion]]:
        assert self._shared is not None
        (width, equations), blocks = self._shared, len(point.beta)
        every = Point(*(np.zeros((*np.shape(x), width)) for x in point))
        ends = np.cumsum([0, *map(_count, directions)])
        spans = list(map(slice, ends, ends[1:]))
        for span, each in zip(spans, directions, strict=True):
            for whole, part in zip(every, each, strict=True):
                whole[..., span] = 0.0 if part is None else part
        multipliers = np.zeros((blocks, equations)) + penalty.multipliers
        penalty = Penalty(multipliers, np.zeros((blocks, 1)) + penalty.weight, float(penalty.rough))
        here, (changes,) = self._expand_small(point, penalty, [every])
        return here, [jax.tree.map(lambda x, span=span: x[..., span], changes) for span in spans]


@from_shapes
def cost_of(equations: Equations) -> Cost:
    theta = jax.ShapeDtypeStruct((len(equations.model.names),), float)
    beta = jax.eval_shape(equations.guess, theta)
    condition = jax.make_jaxpr(equations.condition)(beta, theta)
    scoring = [jax.make_jaxpr(equations.loglik)(beta, theta).jaxpr] if equations.data else []
    reverse_only = any(uses(each, "custom_vjp_call") for each in (condition.jaxpr, *scoring))
    (blocks, size), count = beta.shape, condition.out_avals[0].shape[1]
    return Cost(blocks, size, count, work(condition.jaxpr), sum(map(work, scoring)), reverse_only)


def _count(directions: Point) -> int:
    return (directions.theta if directions.beta is None else directions.beta).shape[-1]
