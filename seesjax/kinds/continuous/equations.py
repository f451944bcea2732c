"""A function of a continuous state in a sieve: its likelihood, and its residuals at some points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax._jax.kernels import kernel
from seesjax._jax.platforms import tuned_for_cpu
from seesjax._jax.staging import stage
from seesjax.kinds.continuous.space import Space
from seesjax.kinds.continuous.tiles import Tiles, tile
from seesjax.kinds.equations import Equations
from seesjax.kinds.scored import Values
from seesjax.model.base import Data
from seesjax.model.continuous import ContinuousModel, Function
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Fitted
from seesjax.sieves import Basis, PenaltyPoints
from seesjax.sieves.points import Rule

_MOST_AT_ONCE, _BATCH = 8192, 512


class SieveEquations(Equations):
    """Each element of p is its own function of the state. `states` are the penalty points."""

    def __init__(
        self,
        model: ContinuousModel,
        data: Data,
        criterion: Criterion,
        sieve: Basis,
        points: PenaltyPoints,
    ) -> None:
        self.criterion, self.model, self.data = criterion, model, data
        self.space = space = Space(model, sieve)
        self.roughness = space.roughness()
        if isinstance(points, Rule):
            self.states, self.masses = space.place(points)
        else:
            self.states = jax.vmap(model.state)(data).reshape(-1, space.dimensions)
            self.masses = jnp.where(criterion.weights > 0, 1.0, 0.0)
        self._tiles: Tiles | None = None
        if data and space.groups and criterion.reads_rows and not model.reads_every_group:
            self._tiles = tiles = tile(jax.vmap(space.index)(data), space.blocks)
            self._tiled = jax.tree.map(lambda x: jnp.asarray(x)[tiles.rows], data)

    @kernel
    def guess(self, theta: Array) -> Array:
        return self.space.closest(theta, self.states, self.space.guess(theta, self.states))

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        if not self.criterion.reads_rows:
            return self.criterion.simulate(self.model, self.space.whole(values), theta)
        if self._tiles is None:
            by_row = self._score_rows(self.space.whole(values), theta, self.data, respond)
        else:
            by_row = self._score_tiles(values, theta, self._tiles, respond)
        return self.criterion.terms(self.model, self.data, theta, by_row)

    def condition(self, values: Values, theta: Array) -> Array:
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

        residual = at_states(lambda p, state: self.model.residual(p, named, state))
        return Fitted(at_states(lambda p, state: p(state)), residual, self.states)

    def _score_tiles(self, beta: Array, theta: Array, tiles: Tiles, respond: bool) -> Array:
        def score(group: Array, rows: Data) -> Array:
            return self._score_rows(self.space.in_group(beta, group), theta, rows, respond)

        scores = jax.vmap(score)(tiles.groups, self._tiled)
        return scores.reshape(-1, *scores.shape[2:])[tiles.slots]

    def _score_rows(self, p: Function, theta: Array, rows: Data, respond: bool) -> Array:
        model, named = self.model, self.space.named(theta)
        read = p.reading(lambda state: model.psi(p, named, state)) if respond else p
        score = self.criterion.scorer(model)
        by_row = jax.vmap(lambda row: score(read, named, row))
        count = len(jax.tree.leaves(rows)[0])
        if count <= _MOST_AT_ONCE or not (model.reads_every_group and tuned_for_cpu()):
            return by_row(rows)
        # A batch's derivatives stay in the cache. What it reads of the groups is worked out once.
        picks = np.minimum(np.arange(count + -count % _BATCH), count - 1).reshape(-1, _BATCH)
        batches = jax.tree.map(lambda x: jnp.asarray(x)[picks], rows)
        staged, _ = stage(by_row, jax.tree.map(lambda x: x[0], batches))
        found = lax.map(jax.checkpoint(staged, prevent_cse=False), batches)
        return found.reshape(-1, *found.shape[2:])[:count]
