"""SEES for models whose unknown is a function of a continuous state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.continuous import ContinuousModel, Function
from seesjax.core.criteria import Criterion, Likelihood
from seesjax.core.model import Data
from seesjax.core.solution import Fitted
from seesjax.problems.continuous.space import Space
from seesjax.problems.continuous.tiles import Tiles, tile
from seesjax.problems.coupled import CoupledProblem
from seesjax.problems.problem import Problem, Values
from seesjax.sieves import Basis, PenaltyPoints
from seesjax.sieves.points import Rule
from seesjax.solvers.batches import is_many

# About a thousand rows, whose derivatives stay in the processor's cache.
_TILES_IN_A_BATCH = 8


class ContinuousProblem(CoupledProblem):
    """Each element of p is its own function of the state. `states` are the penalty points."""

    def __init__(
        self,
        model: ContinuousModel,
        data: Data,
        criterion: Criterion,
        sieve: Basis,
        points: PenaltyPoints,
    ) -> None:
        self.criterion, self._model, self._data = criterion, model, data
        self.space = space = Space(model, sieve)
        self.roughness_matrix = space.roughness()
        self.blocks_are_exact = space.blocks == 1 or criterion.adds_rows(model)
        if isinstance(points, Rule):
            self.states, self.masses = space.place(points)
        else:
            self.states = jax.vmap(model.state)(data).reshape(-1, space.dimensions)
            self.masses = jnp.where(criterion.weights > 0, 1.0, 0.0)
        self._tiles: Tiles | None = None
        if data and space.groups:
            self._tiles = tiles = tile(jax.vmap(space.index)(data), space.blocks)
            self._tiled = jax.tree.map(lambda x: jnp.asarray(x)[tiles.rows], data)

    def start(self, theta: Array) -> Array:
        return self.space.closest(theta, self.states, self.space.guess(theta, self.states))

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        if self._tiles is None:
            by_row = self._score(self.space.whole(values), theta, self._data, respond)
        else:
            by_slot = self.score_tiles(values, theta, self._tiles.groups, self._tiled, respond)
            by_row = by_slot[self._tiles.slots]
        return self.criterion.terms(self._model, self._data, theta, by_row)

    def score_tiles(
        self, beta: Array, theta: Array, groups: Array, tiled: Data, respond: bool
    ) -> Array:
        """What the model's `loglik` or `moments` returns in each slot of these tiles."""
        scores = jax.vmap(
            lambda index, rows: self._score(self.space.in_group(beta, index), theta, rows, respond)
        )(groups, tiled)
        return scores.reshape(-1, *scores.shape[2:])

    def residuals(self, values: Values, theta: Array) -> Array:
        space = self.space
        return space.over_groups(
            lambda p: space.residuals(p, theta, self.states, self.masses), values
        )

    def fitted(self, values: Values, theta: Array) -> Fitted:
        """With groups, their axis follows that of the states."""
        space, named = self.space, self.space.named(theta)

        def at_states(function: Callable[[Function, Array], Array]) -> Array:
            found = space.over_groups(
                lambda p: jax.vmap(lambda state: jnp.asarray(function(p, state)))(self.states),
                values,
            )
            return found.swapaxes(0, 1) if space.groups else found[0]

        residual = at_states(lambda p, state: self._model.residual(p, named, state))
        return Fitted(at_states(lambda p, state: p(state)), residual, self.states)

    def total(self, part: Callable[[Problem], Any]) -> Any:
        """With many rows in groups, the penalty once and then the rows a batch at a time."""
        tiles, weights = self._tiles, self.criterion.weights
        if tiles is None or not (self.criterion.adds_rows(self._model) and is_many(len(weights))):
            return part(self)
        count = len(tiles.groups)
        places = jnp.arange(count + -count % _TILES_IN_A_BATCH).reshape(-1, _TILES_IN_A_BATCH)
        shares = (weights[tiles.rows] * tiles.real)[places % count] * (places < count)[..., None]
        batches = jax.tree.map(lambda x: x[places % count], (tiles.groups, self._tiled))

        def add(total: Any, batch: tuple[tuple[Array, Data], Array]) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, part(_Part(self, *batch))), None

        return jax.lax.scan(add, part(_Part(self, None, jnp.zeros(0))), (batches, shares))[0]

    def _score(self, p: Function, theta: Array, rows: Data, respond: bool) -> Array:
        model, named = self._model, self.space.named(theta)
        read = p.reading(lambda state: model.psi(p, named, state)) if respond else p
        score = getattr(model, self.criterion.method)
        return jax.vmap(lambda row: score(read, named, row))(rows)


class _Part(CoupledProblem):
    """A summand of ℓ − ωρ: the likelihood of some tiles, or without any, the penalty."""

    def __init__(
        self, whole: ContinuousProblem, tiles: tuple[Array, Data] | None, weights: Array
    ) -> None:
        self._whole, self._tiles, self.criterion = whole, tiles, Likelihood(weights.ravel())

    def start(self, theta: Array) -> Array:
        return self._whole.start(theta)

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        if self._tiles is None:
            return jnp.zeros(0)
        return self._whole.score_tiles(values, theta, *self._tiles, respond)

    def residuals(self, values: Values, theta: Array) -> Array:
        return self._whole.residuals(values, theta) if self._tiles is None else jnp.zeros(0)

    def fitted(self, values: Values, theta: Array) -> Fitted:
        return self._whole.fitted(values, theta)
