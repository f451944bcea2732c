"""SEES on a basis for separable models: each row is differentiated in the few values it reads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax._jax.staging import depends_on
from seesjax.kinds.bases import Domain, least_squares, roughness_matrix
from seesjax.kinds.problem import Derivatives, Problem, Weights
from seesjax.kinds.scored import Point, Reader, Trajectory, Values
from seesjax.kinds.separable.designs import DesignMatrix
from seesjax.kinds.separable.rows import Rows
from seesjax.model.base import Data
from seesjax.model.criteria import UNIT, Criterion, Likelihood
from seesjax.model.parameters import Theta
from seesjax.model.separable import SeparableModel
from seesjax.model.solution import Fitted
from seesjax.numerics.batches import is_many, sum_batches
from seesjax.sieves import Basis, PenaltyPoints
from seesjax.sieves.points import Rule


class _Expansion(NamedTuple):
    """A sieve at one set of rows, expanded in its inputs around their place at θ."""

    site: Rows
    design: DesignMatrix
    inputs: Array


class SeparableProblem(Problem):
    """The values are a (J, n) array for the data, and another for penalty points off the data."""

    roughness_matrix: Array

    def __init__(
        self,
        model: SeparableModel,
        data: Data,
        criterion: Criterion,
        sieve: Basis,
        points: PenaltyPoints,
        theta: Array,
    ) -> None:
        observed = Rows(model, data)
        self.criterion, self._model, self._sieve, self._sites = criterion, model, sieve, [observed]
        self._data, weights = data, criterion.weights
        self.blocks_are_exact = criterion.adds_rows(model)
        self._root_masses, self._size = jnp.sqrt(weights), observed.size
        row = jax.tree.map(lambda column: column[0], data)
        self._has_offset = model.offset(Theta(theta, model.names), row) is not None
        inputs = self._raw_inputs(observed, theta)
        dimensions = inputs.shape[-1]
        self._functions = 1 if inputs.ndim == 3 else self._size
        self._moves = depends_on(lambda theta: observed.of(model.sieve_inputs, theta), theta)
        self._domain = Domain.of(model.domain(), inputs)
        self.roughness_matrix = roughness_matrix(sieve, dimensions, self._functions)
        if isinstance(points, Rule):
            nodes, masses = points.place(sieve, dimensions)
            rows = dict(zip(model.covariates, self._domain.from_unit(nodes).T, strict=True))
            self._root_masses = jnp.asarray(masses**0.5)
            self._sites.append(Rows(model, rows))

    @kernel
    def guess(self, theta: Array) -> Array:
        observed = self._sites[0]
        guess = observed.of(self._model.guess, theta).reshape(self._size, -1)
        if self._has_offset or not self._model.defines("guess"):
            return jnp.zeros((1, len(self.roughness_matrix)))
        design = self._expand(observed, theta, order=0).design
        used = self.criterion.weights > 0
        unit = jnp.eye(self._size)[..., None] * used[None, None]
        moments = design.pull([(guess * used[None])[None]])
        return least_squares(design.gram(unit), moments, self.roughness_matrix)[..., 0]

    def total(self, part: Callable[[Problem], Any]) -> Any:
        # A fixed basis gains more from being computed once, for all rows.
        weights, adds_rows = self.criterion.weights, self.blocks_are_exact
        adds_rows &= self._model.market_column is None
        if not (self._moves and adds_rows and len(self._sites) == 1 and is_many(len(weights))):
            return part(self)

        def of_batch(rows: tuple[Data, Array, Array], real: Array) -> Any:
            data, weights, root_masses = rows
            sites = [Rows(self._model, {k: x for k, x in data.items() if k != UNIT})]
            criterion, masses = Likelihood(real * weights), real * root_masses
            return part(self.replace(_sites=sites, criterion=criterion, _root_masses=masses))

        return sum_batches(of_batch, (self._data, weights, self._root_masses))

    def reader(self, theta: Array, order: int = 2) -> Reader:
        return self._reader([self._expand(site, theta, order) for site in self._sites], theta)

    def terms(self, values: Values, theta: Array, respond: bool = False) -> Array:
        observed = self._sites[0]
        p = self._p(observed, values[0], theta)
        p = observed.at(self._model.psi, p, theta) if respond else p
        return observed.terms(self.criterion, p, theta)

    def residuals(self, values: Values, theta: Array) -> Array:
        site = self._sites[-1]
        residuals = site.at(self._model.residual, self._p(site, values[-1], theta), theta)
        return self._root_masses[None] * residuals

    def fitted(self, values: Values, theta: Array) -> Fitted:
        observed = self._sites[0]
        p = self._p(observed, values[0], theta)
        residual = observed.at(self._model.residual, p, theta)
        inputs = self._raw_inputs(observed, theta)
        p, residual = (x.T.reshape(-1, *observed.shape) for x in (p, residual))
        return Fitted(p, residual, inputs)

    @kernel
    def _derivatives(self, point: Point, weights: Weights) -> Derivatives:
        return self.total(lambda part: part._by_row(*point, weights))  # type: ignore[attr-defined]

    def _by_row(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        expansions = [self._expand(site, theta, order=2) for site in self._sites]
        trajectory = self._reader(expansions, theta)(beta)
        still, size = jnp.zeros_like(theta), self._size
        values = trajectory(still)

        def linear_residuals(at: Values, moved: Array) -> Array:
            changes = [x - origin for x, origin in zip(at, values, strict=True)], moved - theta
            return jnp.add(*jax.jvp(self.residuals, (values, theta), changes))

        residuals = linear_residuals if weights.rough else self.residuals

        def gradients(shift: Array, move: Array) -> tuple[Values, Values]:
            def criterion(nudges: Values, move: Array) -> tuple[Array, tuple[Array, Array]]:
                here = [x + nudge for x, nudge in zip(trajectory(move), nudges, strict=True)]
                shifted = [x + shift[:, None] for x in here]
                loglik = self.loglik(shifted if self.blocks_are_exact else here, theta + move)
                penalty = jnp.sum(residuals(shifted, theta + move) ** 2)
                return weights.likelihood * loglik - weights.omega * penalty, (loglik, penalty)

            zeros = [jnp.zeros_like(value) for value in values]
            totals, slopes = jax.value_and_grad(criterion, (0, 1), has_aux=True)(zeros, move)
            return slopes, (slopes, totals)

        # Rows are independent, so shifting value j in every row at once gives each row's own
        # curvature: J + dim θ directions in all, however many rows and coefficients there are.
        # In two passes, so that neither set of directions carries the other's derivatives.
        unmoved = jnp.zeros(size)
        border, (first, totals) = jax.jacfwd(gradients, 1, has_aux=True)(unmoved, still)
        bends = jax.jacfwd(lambda shift: gradients(shift, still)[0][0])(unmoved)
        loglik_slopes = jax.grad(self.loglik)(values, theta)

        pulled, gram = jnp.zeros(()), jnp.zeros(())
        for i, (site, design, _) in enumerate(expansions):
            slope, cross = first[0][i][None], jnp.moveaxis(border[0][i], -1, 0)
            terms = [jnp.concatenate([loglik_slopes[i][None], slope, cross])]
            if self._moves:
                # Two idle directions line the inputs' motion up with the columns for θ.
                motion = self._motion(site, theta, jnp.eye(len(theta) + 2, len(theta), -2))
                terms += [slope * each for each in motion]
            pulled = pulled + design.pull(terms)
            gram = gram - design.gram(jnp.moveaxis(bends[i], -1, 0))
        return Derivatives(
            criterion=totals[0],
            loglik=totals[1][0],
            penalty=totals[1][1],
            score=Point(pulled[..., 0], None),
            beta=pulled[..., 1],
            theta=first[1],
            beta_beta=gram,
            beta_theta=-pulled[..., 2:],
            theta_theta=-border[1],
        )

    @kernel
    def curvatures(self, point: Point) -> tuple[Array, Array]:
        values, theta = self.values(*point), point.theta
        direction = [jnp.ones_like(value) for value in values]
        direction[0] *= (self.criterion.weights > 0)[None]
        if not self.blocks_are_exact:
            # A criterion that ties rows together bends in few directions, such as its gradient.
            pull = jax.grad(lambda beta: self.loglik(self.values(beta, theta), theta))(point.beta)
            direction = self.values(pull / jnp.sqrt(jnp.mean(pull**2) + 1e-300), theta)

        def slope(function: Callable[[Values], Array]) -> Callable[[Values], Array]:
            return lambda values: jax.jvp(function, (values,), (direction,))[1]

        bend = jnp.abs(slope(slope(lambda values: self.loglik(values, theta)))(values))
        change = slope(lambda values: self.residuals(values, theta))(values)
        return jnp.where(bend > 0, bend, 1.0), 2 * jnp.sum(change**2)

    @kernel
    def size_of_terms(self, point: Point) -> Array:
        values = self.values(*point)
        change = jax.jvp(lambda values: self.residuals(values, point.theta), (values,), (values,))
        return jnp.sum(change[1] ** 2)

    @kernel
    def _bend(self, point: Point, weights: Weights, directions: Array) -> Array:
        beta, theta = point
        slope = jax.grad(lambda beta: self.penalised(self.values(beta, theta), theta, weights)[0])
        return -jax.vmap(jax.linearize(slope, beta)[1], -1, -1)(directions)

    def _p(self, site: Rows, values: Array, theta: Array) -> Array:
        if not self._has_offset:
            return values
        return values + site.of(self._model.offset, theta).reshape(values.shape)

    def _raw_inputs(self, site: Rows, theta: Array) -> Array:
        return jnp.moveaxis(site.of(self._model.sieve_inputs, theta), -1, 0)

    def _inputs(self, site: Rows, theta: Array) -> Array:
        """Where each value is read: shape (D, J, n), in the unit cube."""
        inputs = site.of(self._model.sieve_inputs, theta)
        inputs = inputs.reshape(-1, *inputs.shape[-2:]).swapaxes(0, 1)
        inputs = (inputs - self._domain.lower[:, None, None]) / self._domain.width[:, None, None]
        return jnp.broadcast_to(inputs, (len(inputs), self._size, inputs.shape[-1]))

    def _motion(self, site: Rows, theta: Array, directions: Array) -> Array:
        """How the inputs move with θ: shape (D, directions, J, n)."""

        def along(direction: Array) -> Array:
            return jax.jvp(lambda theta: self._inputs(site, theta), (theta,), (direction,))[1]

        return jax.vmap(along, out_axes=1)(directions)

    def _expand(self, site: Rows, theta: Array, order: int) -> _Expansion:
        inputs = self._inputs(site, theta)
        order = order if self._moves else 0
        return _Expansion(site, DesignMatrix(self._sieve, inputs, self._functions, order), inputs)

    def _reader(self, expansions: list[_Expansion], theta: Array) -> Reader:
        def read(beta: Array, slopes: Array | None = None) -> Trajectory:
            parts = [self._trajectory(expansion, beta, slopes, theta) for expansion in expansions]
            return lambda move, follow=None: [part(move, follow) for part in parts]

        return read

    def _trajectory(
        self, expansion: _Expansion, beta: Array, slopes: Array | None, theta: Array
    ) -> Trajectory:
        """A Taylor polynomial in the inputs, so that autodiff never passes through the basis."""
        site, design, inputs = expansion
        partials = [partial[0] for partial in design.read(beta[..., None], order=2)]
        drifts = [] if slopes is None else design.read(slopes, order=1)

        def values(move: Array, follow: Array | None = None) -> Array:
            terms = list(partials)
            for k, drift in enumerate(drifts):
                terms[k] = terms[k] + jnp.tensordot(move if follow is None else follow, drift, 1)
            total = terms[0]
            if len(terms) > 1:
                gaps = jnp.unstack(self._inputs(site, theta + move) - inputs)
                for term, order in zip(terms[1:], design.orders[1:], strict=True):
                    weight = 0.5 if len(set(order)) < len(order) else 1.0
                    total += math.prod((gaps[i] for i in order), start=weight * term)
            return total

        return values
