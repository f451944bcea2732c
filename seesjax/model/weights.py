"""How the sample was drawn, as arrays with one element for each row of the data.

Where rows are laid out by market, there is one element for each slot, in one flat array.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from seesjax.data.frame import Frame
from seesjax.data.survey import Survey, count_rows, first_rows
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT
from seesjax.model.markets import MEMBERS, PRESENT, lay_out

WEIGHT = "_weight"
"""In the data that `Result.derive` passes on: each observation's weight in an average."""


class Sampling(eqx.Module):
    """Each array is constant within a unit.

    A row that is counted twice is two independent draws. A row with twice the sampling weight is
    one draw that stands for twice as many, so it moves the estimate as far but adds more noise.

    Attributes:
        counts: How often each row occurs: 0 for padding or an empty slot, and any number in
            the bootstrap.
        shares: Sampling weights, which average 1 over the units; None if all are equal.
        clusters: Codes below the number of rows. Two-way clustering has three arrays, of which
            the last numbers the pairs.
    """

    counts: Any
    shares: Any = None
    clusters: tuple[Any, ...] = ()

    @staticmethod
    def of(design: Survey, data: Data) -> "Sampling":
        """The arrays for the `data` that were encoded from the frame of `design`."""
        if MEMBERS not in data:
            return Sampling(*design.encode(data))
        by_slot = jax.tree.map(lambda x: lay_out(x, data).ravel(), Sampling(*design.encode({})))
        return dataclasses.replace(by_slot, counts=by_slot.counts * data[PRESENT].ravel())

    @property
    def weights(self) -> Any:
        """Each row's weight in the criterion."""
        return self.counts if self.shares is None else self.counts * self.shares

    @property
    def squared_weights(self) -> Any:
        """Each row's weight in the variance of a weighted sum."""
        return self.counts if self.shares is None else self.counts * self.shares**2

    @property
    def cluster_counts(self) -> list[int]:
        """The number of clusters in each direction, on the host."""
        return [len(np.unique(codes[self.counts > 0])) for codes in self.clusters[:2]]

    def resampled(self, counts: Any) -> Self:
        """The same rows, each drawn this often, for an estimate whose covariance is not read."""
        return dataclasses.replace(self, counts=self.counts * counts, clusters=())


def with_units(model: Model, frame: Frame, data: Data) -> Data:
    """The `data` encoded from `frame`, with each row's unit if units can have several rows."""
    if model.unit_column is None or UNIT in data or count_rows(data, frame.n_rows) != frame.n_rows:
        return data
    return data | {UNIT: first_rows(frame, model.unit_column)}
