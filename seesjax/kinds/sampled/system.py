"""A sampled model's equations: p is the least-squares fit to Ψ(p, θ) at a sample of states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.kernels import kernel
from seesjax._jax.staging import stage
from seesjax.kinds.sampled.projection import Projection
from seesjax.kinds.sampled.shapes import shape_of
from seesjax.kinds.solvable import Solvable
from seesjax.model.base import Data, Row
from seesjax.model.criteria import Criterion
from seesjax.model.sampled import Expansion, SampledModel
from seesjax.model.solution import Fitted
from seesjax.numerics.krylov import Search

SEARCH = Search(window=120, tolerance=2e-5, stride=1e-2)
# Whole steps overshoot where players' choices are strong substitutes.
_DAMPING = 1 / 3


class ProjectedSystem(Solvable):
    """The unknowns are p's coordinates in the `projection`, and their search begins at `first`."""

    search, first_window, step_tolerance = SEARCH, SEARCH.window, 1e-5
    first_numbers = 2**40
    # One more step is taken from there. The sieve's own error is then larger than what is left.
    tolerance = 0.05**2

    def __init__(
        self,
        model: SampledModel,
        data: Data,
        criterion: Criterion,
        degree: int,
        projection: Projection,
        first: Array,
    ) -> None:
        self.model, self.data, self.criterion = model, data, criterion
        self.degree, self.projection, self._first = degree, projection, first
        self.shape = shape_of(model)

    def function(self, p: Array) -> Expansion:
        """The function that these coordinates stand for."""
        return Expansion(self.model, self.degree, self.unstack(p))

    def terms(self, p: Array, theta: Array, respond: bool = False) -> Array:
        function, named = self.function(p), self.named(theta)
        if not self.criterion.reads_rows:
            return self.criterion.simulate(self.model, function, theta)
        score = self.criterion.scorer(self.model)
        by_row = jax.vmap(lambda row: score(function, named, row))(self.data)
        return self.criterion.terms(self.model, self.data, theta, by_row)

    def condition(self, p: Array, theta: Array) -> Array:
        return p - self.projection.coordinates(self._psi(self.function(p), theta))

    def relax(self, p: Array, theta: Array, steps: int | Array) -> Array:
        """Damped iterations of Ψ, which bring a rough p within reach of Newton's method."""
        gap, _ = stage(lambda p: self.condition(p, theta), p)
        return lax.fori_loop(0, steps, lambda _, p: p - _DAMPING * gap(p), p)

    def guess(self, theta: Array) -> Array:
        return self._first

    @kernel
    def unstack(self, p: Array) -> Array:
        return self.projection.coefficients(p, self.shape)

    def fitted(self, p: Array, theta: Array) -> Fitted:
        """The coefficients, and the residual at each state, scaled to sum to its mean square."""
        function = self.function(p)
        residual = self._at_states(function) - self._psi(function, theta)
        return Fitted(function.coefficients, self.projection.relevant(residual))

    @kernel
    def misfit(self, p: Array, theta: Array) -> Array:
        """The residual's root mean square, as a share of p's spread about its mean."""
        values = self._at_states(self.function(p))
        weights = self.projection.relevant(jnp.ones_like(values)) ** 2
        mean = jnp.sum(weights * values, axis=0) / jnp.maximum(weights.sum(axis=0), 1e-300)
        spread = jnp.sum(weights * ((values - mean) ** 2 + 1e-12 * values**2))
        return jnp.sqrt(jnp.sum(self.fitted(p, theta).residual ** 2) / (spread + 1e-300))

    def _psi(self, p: Expansion, theta: Array) -> Array:
        named = self.named(theta)
        return self._at_states(lambda state: self.model.psi(p, named, state))

    def _at_states(self, function: Callable[[Row], Array]) -> Array:
        return jax.vmap(function)(self.projection.states)
