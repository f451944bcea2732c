"""How the columns of utility move with a product's own price, whatever their formulas.

Formulas run in NumPy, and prices are solved for in JAX. So each column is held as a line in the
price, or else as a Chebyshev series in its logarithm, which is checked to be all but exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from seesjax import DataError, ModelError
from seesjax.extend import Data, Row

_NODES = 32
# How far the logarithm of a price may move. The first at which every term is smooth is taken.
_REACHES = (2.0, 1.0, 0.5, 0.2, 0.05)
_EXACT = 1e-10


class PriceTerms(NamedTuple):
    """At `listed` prices the columns are those of the data. `line` is (products, columns)."""

    listed: Array
    line: Array
    series: Array | None = None
    reach: Array | None = None

    @staticmethod
    def of(row: Row) -> "PriceTerms":
        return PriceTerms(row["listed"], row["line"], row.get("series"), row.get("reach"))

    def at(self, prices: Array) -> tuple[Array, Array]:
        """How far each column is from the listed one, and its slope in the price."""
        change, slope = (prices - self.listed)[:, None] * self.line, self.line
        if self.series is None:
            return change, slope
        curve, bend = jax.jvp(self._curve, (prices,), (jnp.ones_like(prices),))
        return change + curve, slope + bend

    def covers(self, prices: Array) -> Array:
        """Whether every price is where the series hold. A plain logarithm holds everywhere."""
        if self.series is None or self.reach is None or self.series.shape[-1] <= 2:
            return jnp.array(True)
        return jnp.all(jnp.abs(jnp.log(prices / self.listed)) <= self.reach)

    def _curve(self, prices: Array) -> Array:
        assert self.series is not None and self.reach is not None
        t = jnp.log(prices / self.listed) / self.reach
        powers = [jnp.ones_like(t), t]
        while len(powers) < self.series.shape[-1]:
            powers.append(2 * t * powers[-1] - powers[-2])
        return jnp.einsum("jkd,dj->jk", self.series, jnp.stack(powers))


def read_price_terms(
    columns: Callable[[np.ndarray], np.ndarray], prices: np.ndarray, names: Sequence[str]
) -> Data:
    """The arrays of `PriceTerms`, from the matrix of `columns` at any prices."""
    base, size = columns(prices), np.where(prices == 0, 1.0, np.abs(prices))
    rough = np.ones(len(names), dtype=bool)
    for reach in _REACHES:
        try:
            steps = [size * np.expm1(reach * t) for t in (1.0, -1.0, 0.3)]
            slopes = [(columns(prices + step) - base) / step[:, None] for step in steps]
            slack = _EXACT * (np.abs(slopes[0]) + np.abs(base) / size[:, None]) / reach
            straight = (np.ptp(slopes, axis=0) <= slack).all(axis=0)
            found, rough = {"listed": prices, "line": straight * slopes[0]}, ~straight
            if straight.all():
                return found
            nodes = chebyshev.chebpts1(_NODES)
            values = np.array([columns(prices * np.exp(reach * t)) - base for t in nodes]) * rough
        except DataError:
            continue
        series = np.linalg.solve(
            chebyshev.chebvander(nodes, _NODES - 1), values.reshape(_NODES, -1)
        )
        series = series.reshape(values.shape)
        matters = np.abs(series) > _EXACT * np.abs(series).max(axis=(0, 1))
        rough = matters[-3:].any(axis=(0, 1)) | (rough & (prices <= 0).any())
        if not rough.any():
            kept = series[: max(np.flatnonzero(matters.any(axis=(1, 2))), default=1) + 1]
            return found | {
                "series": np.moveaxis(kept, 0, -1),
                "reach": np.full(len(prices), reach),
            }
    term = "a term" if rough.all() else f"the term {names[int(np.argmax(rough))]!r}"
    raise ModelError(f"Utility has no slope in some prices, since {term} is not smooth near them.")
