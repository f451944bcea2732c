"""SEES for separable models: each row is differentiated in the few values it reads."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import Data, SeparableModel, defines
from seesjax.core.solution import Fitted
from seesjax.problems.designs import Design, design_of
from seesjax.problems.problem import (
    Derivatives,
    Domain,
    Problem,
    Reader,
    Trajectory,
    Values,
    Weights,
    least_squares,
    roughness_matrix,
)
from seesjax.problems.system import SeparableSystem
from seesjax.sieves import Basis, PenaltyPoints, Sieve
from seesjax.sieves.points import Rule
from seesjax.solvers.staging import depends_on


class _Expansion(NamedTuple):
    """A sieve at one set of rows, expanded in its inputs around their place at θ."""

    design: Design
    inputs: Array | None


class SeparableProblem(Problem):
    """The values are an (n, J) array for the data, and another for penalty points off the data."""

    def __init__(
        self,
        model: SeparableModel,
        data: Data,
        weights: Array,
        sieve: Sieve,
        points: PenaltyPoints,
        theta: Array,
    ) -> None:
        observed = SeparableSystem(model, data, weights)
        self.weights, self._model, self._sieve, self._sites = weights, model, sieve, [observed]
        # A row that a bootstrap leaves out still needs its p pinned down.
        self._penalty_weights = jnp.where(weights > 0, weights, 1.0)
        self._size = math.prod(observed.shape)
        self._functions, self._moves, self.roughness_matrix = 1, False, None
        self._has_offset = False
        if not isinstance(sieve, Basis):
            return
        row = jax.tree.map(lambda column: column[0], data)
        self._has_offset = model.offset(observed.named(theta), row) is not None
        inputs = observed.by_row(model.sieve_inputs, theta)
        dimensions = inputs.shape[-1]
        self._functions = 1 if inputs.ndim == 3 else self._size
        self._moves = depends_on(lambda theta: observed.by_row(model.sieve_inputs, theta), theta)
        self._domain = Domain.of(model.domain(), inputs)
        self.roughness_matrix = roughness_matrix(sieve, dimensions, self._functions)
        if isinstance(points, Rule):
            nodes, masses = points.place(sieve, dimensions)
            rows = dict(zip(model.covariates, self._domain.from_unit(nodes).T, strict=True))
            self._penalty_weights = jnp.asarray(masses)
            self._sites.append(SeparableSystem(model, rows, self._penalty_weights))

    def start(self, theta: Array) -> Array:
        observed = self._sites[0]
        if self.roughness_matrix is None:
            return observed.guess(theta)
        if self._has_offset or not defines(self._model, "guess"):
            return jnp.zeros((1, len(self.roughness_matrix)))
        guess = observed.guess(theta)
        design = self._expand(observed, theta, order=0).design
        unit = jnp.broadcast_to(jnp.eye(self._size), (len(guess), self._size, self._size))
        moments = design.pull([guess[..., None]])
        return least_squares(design.gram(unit), moments, self.roughness_matrix)[..., 0]

    def reader(self, theta: Array, order: int = 2) -> Reader:
        return self._reader([self._expand(site, theta, order) for site in self._sites], theta)

    def loglik(self, values: Values, theta: Array, respond: bool = False) -> Array:
        return jnp.sum(self.weights * self.row_logliks(values, theta, respond))

    def row_logliks(self, values: Values, theta: Array, respond: bool = False) -> Array:
        observed = self._sites[0]
        p = values[0] + self._offset(observed, theta)
        return observed.row_logliks(observed.psi(p, theta) if respond else p, theta)

    def residuals(self, values: Values, theta: Array) -> Array:
        site = self._sites[-1]
        residuals = site.residual(values[-1] + self._offset(site, theta), theta)
        return jnp.sqrt(self._penalty_weights)[:, None] * residuals

    def fitted(self, values: Values, theta: Array) -> Fitted:
        observed = self._sites[0]
        has_inputs = isinstance(self._sieve, Basis)
        inputs = observed.by_row(self._model.sieve_inputs, theta) if has_inputs else None
        return observed.fitted(values[0] + self._offset(observed, theta), theta, inputs)

    def _derivatives(self, beta: Array, theta: Array, weights: Weights) -> Derivatives:
        expansions = [self._expand(site, theta, order=2) for site in self._sites]
        trajectory = self._reader(expansions, theta)(beta)
        still = jnp.zeros_like(theta)
        values = trajectory(still)
        size = self._size

        def criterion(shifts: list[Array], move: Array) -> tuple[Array, tuple[Array, Array]]:
            shifted = [value + shift for value, shift in zip(trajectory(move), shifts, strict=True)]
            return self.criterion(shifted, theta + move, weights)

        # Rows are independent, so shifting value j in every row at once gives each row's own
        # curvature: J + dim θ directions in all, however many rows and coefficients there are.
        def gradients(x: Array) -> tuple[Values, Values]:
            shifts = [jnp.broadcast_to(x[None, :size], value.shape) for value in values]
            totals, slopes = jax.value_and_grad(criterion, (0, 1), has_aux=True)(shifts, x[size:])
            return slopes, (totals, slopes)

        second, (totals, first) = jax.jacfwd(gradients, has_aux=True)(jnp.zeros(size + len(theta)))
        loglik_slopes = jax.grad(self.loglik)(values, theta)

        pulled, gram = jnp.zeros(()), jnp.zeros(())
        for i, (site, (design, _)) in enumerate(zip(self._sites, expansions, strict=True)):
            slope, bend = first[0][i][..., None], second[0][i]
            terms = [jnp.concatenate([loglik_slopes[i][..., None], slope, bend[..., size:]], -1)]
            if self._moves:
                motion = jax.jacfwd(lambda theta, site=site: self._inputs(site, theta))(theta)
                padding = (0, 0), (0, 0), (2, 0)
                terms += [jnp.pad(slope * each, padding) for each in jnp.unstack(motion, axis=2)]
            pulled = pulled + design.pull(terms)
            gram = gram - design.gram(bend[..., :size])
        return Derivatives(
            totals[0],
            *totals[1],
            loglik_beta=pulled[..., 0],
            beta=pulled[..., 1],
            theta=first[1],
            beta_beta=gram,
            beta_theta=-pulled[..., 2:],
            theta_theta=-second[1][:, size:],
        )

    def _typical_direction(self, values: Values) -> Values:
        return [jnp.ones_like(value) for value in values]

    def _offset(self, site: SeparableSystem, theta: Array) -> Array | float:
        if not self._has_offset:
            return 0.0
        offset = site.by_row(self._model.offset, theta)
        return offset.reshape(len(offset), -1)

    def _inputs(self, site: SeparableSystem, theta: Array) -> Array:
        """Where each value is read: shape (n, J, D), in the unit cube."""
        inputs = self._domain.to_unit(site.by_row(self._model.sieve_inputs, theta))
        inputs = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        return jnp.broadcast_to(inputs, (len(inputs), self._size, inputs.shape[-1]))

    def _expand(self, site: SeparableSystem, theta: Array, order: int) -> _Expansion:
        inputs = self._inputs(site, theta) if isinstance(self._sieve, Basis) else None
        order = order if self._moves else 0
        return _Expansion(design_of(self._sieve, inputs, self._functions, order), inputs)

    def _reader(self, expansions: list[_Expansion], theta: Array) -> Reader:
        def read(beta: Array, slopes: Array | None = None) -> Trajectory:
            parts = [
                self._trajectory(site, expansion, beta, slopes, theta)
                for site, expansion in zip(self._sites, expansions, strict=True)
            ]
            return lambda move, follow=None: [part(move, follow) for part in parts]

        return read

    def _trajectory(
        self,
        site: SeparableSystem,
        expansion: _Expansion,
        beta: Array,
        slopes: Array | None,
        theta: Array,
    ) -> Trajectory:
        """A Taylor polynomial in the inputs, so that autodiff never passes through the basis."""
        design, inputs = expansion
        partials = [partial[..., 0] for partial in design.read(beta[..., None], order=2)]
        drifts = [] if slopes is None else design.read(slopes, order=1)

        def values(move: Array, follow: Array | None = None) -> Array:
            terms = list(partials)
            for k, drift in enumerate(drifts):
                terms[k] = terms[k] + drift @ (move if follow is None else follow)
            total = terms[0]
            if len(terms) > 1:
                gaps = jnp.unstack(self._inputs(site, theta + move) - inputs, axis=-1)
                for term, order in zip(terms[1:], design.orders[1:], strict=True):
                    repeated = len(set(order)) < len(order)
                    total += math.prod(
                        (gaps[i] for i in order), start=term / 2 if repeated else term
                    )
            return total

        return values
