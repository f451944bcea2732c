"""Data scored by moments: the criterion, how it is to be weighted, and what a fit leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from seesjax.errors import ModelError
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT, Criterion
from seesjax.model.instruments import absorb, equations_of, instruments_of
from seesjax.model.markets import MEMBERS
from seesjax.numerics import linalg
from seesjax.numerics.arrays import segment_sum, xp

WEIGHTINGS = ("one-step", "two-step", "diagonal", "at-start")


def has_moments(model: Model) -> bool:
    """Whether the model is scored by moments, simulated or not. A likelihood comes first."""
    return not model.defines("loglik")


class Moments(Criterion):
    """ℓ = −scale · N · |root · g|² / 2, where g is the mean moment less `centre`.

    Attributes:
        weights: The weight of each of the engine's rows.
        masses: The weight of each row of the frame. They differ where those rows form markets.
        heads: The first row of each row's unit, or None if every row is its own.
        instruments: If there are any, the terms are residuals, and their products the moments.
        root: The weighting matrix is root'root.
        scale: Puts ℓ on the scale of a log-likelihood.
        centre: 0, except in a bootstrap.
        equations: The one residual that each instrument multiplies, if not every one.
    """

    method: ClassVar = "moments"

    weights: Array
    masses: Array
    heads: Array | None
    instruments: Array | None
    root: Any = None
    scale: Any = 1.0
    centre: Any = 0.0
    equations: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, model: Model, data: Data, masses: Array) -> Self:
        """The criterion, before it has a weighting matrix."""
        weights = masses
        if MEMBERS in data:
            weights = masses.reshape(data[MEMBERS].shape).max(axis=1)
        equations = equations_of(model, data)
        own = None if equations is None else tuple(equations.tolist())
        return cls(
            weights, masses, data.get(UNIT), instruments_of(model, data, masses), equations=own
        )

    def weighted(self, root: Array, scale: Array, centre: Array | float) -> Self:
        return dataclasses.replace(self, root=root, scale=scale, centre=centre)

    @property
    def count(self) -> Array:
        """N, the number of units."""
        return self.masses @ self._is_head

    @property
    def _is_head(self) -> Array:
        rows = xp.arange(len(self.masses))
        return xp.ones(len(rows)) if self.heads is None else (self.heads == rows).astype(float)

    def terms(self, model: Model, data: Data, theta: Array, by_row: Array) -> Array:
        # A plain sum over a unit waits for `deviations`, since its rows' instruments differ.
        if model.defines("score_unit"):
            by_row = super().terms(model, data, theta, by_row)
        return by_row.reshape(len(self.masses), -1)

    def absorbed(self, model: Model, data: Data, terms: Any) -> Any:
        """The terms, net of the model's fixed effects."""
        return absorb(model, data, self.masses, terms)

    def mean(self, terms: Any) -> Array:
        """g."""
        return self._over_rows(terms) - self.centre

    def _over_rows(self, terms: Array) -> Array:
        if self.instruments is None:
            return self.masses @ terms / self.count
        sums = terms.T @ (self.masses[:, None] * self.instruments)
        if self.equations is not None:
            sums = sums[np.array(self.equations), np.arange(len(self.equations))]
        return sums.ravel() / self.count

    def deviations(self, terms: Any) -> Array:
        """Each unit's moments less their mean, in its first row."""
        table = terms
        if self.equations is not None:
            table = terms[:, np.array(self.equations)] * self.instruments
        elif self.instruments is not None:
            table = (terms[:, :, None] * self.instruments[:, None]).reshape(len(terms), -1)
        if self.heads is not None:
            table = segment_sum(table, self.heads, len(table))
        return table - xp.outer(self._is_head, self._over_rows(terms))

    @property
    def observed(self) -> Array | None:
        """The data's side of the moments, where that can be told from the model's."""
        return None

    def noise(self, terms: Any) -> Array:
        """The variance of g that the units' `deviations` do not show."""
        return xp.zeros(2 * self.mean(terms).shape)

    def score_noise(self, terms: Array, slopes: Array) -> Any:
        pull = self.scale * self.count * self.root.T @ (self.root @ slopes)
        return pull.T @ self.noise(terms) @ pull

    def whitened(self, terms: Array) -> Array:
        """The vector whose squared length is −2ℓ."""
        mean = self.mean(terms)
        return xp.sqrt(self.scale * self.count) * (mean if self.root is None else self.root @ mean)

    def total(self, terms: Array) -> Array:
        return -xp.sum(self.whitened(terms) ** 2) / 2

    def slopes(self, terms: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        """The terms, and G, the derivative of their mean."""
        mean = jax.jacfwd(lambda move: (self.mean(found := terms(move)), found), has_aux=True)
        return mean(xp.zeros(size))[::-1]

    def scores(self, terms: Array, slopes: Array) -> Array:
        return -self.scale * self.deviations(terms) @ (self.root.T @ (self.root @ slopes))

    def information_root(self, slopes: Array) -> Array:
        return xp.sqrt(self.scale * self.count) * self.root @ slopes


class Weighting(eqx.Module):
    """`fit`'s option, as arrays. `matrix` is that of the first step, or None for the default.

    The first step holds each parameter at its value in `held`, unless that is NaN. A bootstrap
    gives its `centre`, and the matrix by its `root`.
    """

    two_step: Any
    matrix: Any = None
    centre: Any = None
    diagonal: bool = eqx.field(static=True, default=False)
    held: Any = None
    root: Any = None

    def label(self, simulated: bool) -> str | None:
        """What a summary calls it, unless the number of steps says it all."""
        if self.held is not None:
            return "weighted at the start values"
        if self.diagonal:
            return "diagonal weights"
        return "efficient weights" if simulated and self.two_step else None

    def part_of(self, spread: Array) -> Array:
        """What is inverted for the weights, of the moments' variance."""
        return xp.diag(xp.diagonal(spread)) if self.diagonal else spread

    @staticmethod
    def build(model: Model, weighting: Any, start: Any = None) -> "Weighting | None":
        """Check the option. A model with a likelihood has none."""
        if not has_moments(model):
            if weighting is not None:
                raise ModelError(
                    f"`weighting` is for a model that writes `moments`, and "
                    f"{type(model).__name__} writes `loglik`."
                )
            return None
        if weighting is None or (isinstance(weighting, str) and weighting in WEIGHTINGS):
            held = start if weighting == "at-start" else None
            two_step = np.asarray(weighting != "one-step")
            return Weighting(two_step, diagonal=weighting == "diagonal", held=held)
        return Weighting(np.asarray(False), _given_matrix(weighting))


def _given_matrix(weighting: Any) -> Any:
    if isinstance(weighting, jax.core.Tracer):
        return weighting
    try:
        matrix = np.array(weighting, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            '`weighting` must be "one-step", "two-step", "diagonal", "at-start" or a square '
            f"matrix, not {weighting!r:.60}."
        )
    diagonal = matrix.diagonal()
    if np.isfinite(matrix).all() and (diagonal > 0).all():
        unit = matrix / np.sqrt(np.outer(diagonal, diagonal))
        # A computed inverse is symmetric only to rounding.
        if np.allclose(unit, unit.T, rtol=0, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0:
            return (matrix + matrix.T) / 2
    raise ValueError("The matrix given as `weighting` must be symmetric and positive definite.")


class MomentFit(eqx.Module):
    """The moments at an estimate, as means over `count` units.

    Attributes:
        root: The weighting matrix is root'root.
        scale: Puts its objective on the scale of a log-likelihood.
        count: N.
        mean: g, which in a bootstrap is measured from the sample's.
        spread: S, N times the variance of g.
        slopes: G, the derivative of g in θ.
        onward: Where another search should start.
        two_step: Whether the weighting matrix inverts an estimate of S.
        calibrated: Whether the model estimates something ahead of θ, which S leaves out.
        observed: The data's statistics, in the method of simulated moments.
        weighted_spread: root · S · root', which keeps digits that S loses if moments are alike.
        weighted_slopes: root · G, likewise.
    """

    root: Array
    scale: Array
    count: Array
    mean: Array
    spread: Array
    slopes: Array
    onward: Array
    two_step: Array
    calibrated: Array
    observed: Array | None = None
    weighted_spread: Array | None = None
    weighted_slopes: Array | None = None

    @property
    def weighted(self) -> tuple[Array, Array]:
        """Those two, which an older saved result lacks."""
        if self.weighted_spread is None or self.weighted_slopes is None:
            return self.root @ self.spread @ self.root.T, self.root @ self.slopes
        return self.weighted_spread, self.weighted_slopes

    @property
    def to_efficient(self) -> tuple[Array, Array]:
        """What turns `root` into the root of S's inverse, and whether S has one."""
        return linalg.whitening(self.weighted[0])

    @property
    def objective(self) -> Array:
        """N · g'Wg."""
        return self.count * ((self.root @ self.mean) ** 2).sum()
