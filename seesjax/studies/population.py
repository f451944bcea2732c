"""Simulated samples as data frames."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from seesjax._jax.compiling import compiled
from seesjax.data.formulas import bind_once
from seesjax.data.frame import Frame
from seesjax.data.survey import count_rows
from seesjax.errors import ModelError, require_count
from seesjax.kinds import units
from seesjax.kinds.drawing import Draw, Truth, UnitRows, draw, moves, solve_truth
from seesjax.kinds.validation import check_definition
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT
from seesjax.model.markets import MEMBERS, SOURCE
from seesjax.model.panels import PERIOD, earliest_rows
from seesjax.studies.designs import hashed_stream, replication_key, true_values


@dataclasses.dataclass(frozen=True)
class Population:
    """A model, and the rows of covariates that its samples are drawn from, if any."""

    model: Model
    rows: pd.DataFrame | None = None
    pool: Data | None = None
    layout: UnitRows = dataclasses.field(default_factory=UnitRows)
    guess: np.ndarray | None = None
    """A p near the equilibrium to draw from, for `rows` in their order."""

    @classmethod
    def build(cls, model: Model, covariates: Any, periods: int | None = None) -> Self:
        check_definition(model)
        if periods is not None:
            require_count(periods, 1, "periods")
            periods = int(periods)
        if model.market_column is not None and (covariates is None or periods is not None):
            raise ModelError(
                f"A sample of {type(model).__name__} is `n` whole markets from a frame, so it "
                "needs `covariates`, and takes no `periods`."
            )
        rows = pool = census = None
        is_panel = periods is not None or model.draws_whole_lives
        if covariates is not None:
            frame, unit = Frame(covariates), model.unit_column
            model = bind_once(model, frame)
            if is_panel:
                frame = frame.take(np.unique(earliest_rows(frame, unit)))
            rows, pool = frame.to_pandas(), model.encode_covariates(frame)
            by_row = count_rows(pool, frame.n_rows) == frame.n_rows
            if not is_panel and unit is not None and unit in frame and by_row:
                order, census = units.by_size(frame.labels(unit))
                rows, pool = rows.iloc[order], jax.tree.map(lambda column: column[order], pool)
        most = model.longest_panel(pool) if is_panel else None
        if periods and most and periods > most:
            raise ValueError(f"`periods` is {periods}, but the horizon leaves only {most}.")
        return cls(model, rows, pool, UnitRows(periods or most, census))

    def truth(self, theta: tuple[float, ...]) -> Truth:
        """Solve the model at the true values, once for all the samples drawn there."""
        truth = _solve_truth(self.model, np.array(theta), self.pool, self.layout, self.guess)
        if not np.all(truth.found):
            values = dict(zip(self.model.names, theta, strict=True))
            raise ModelError(
                f"No equilibrium was found at {values}, so no sample can be drawn. Check that "
                "the model has one there, or give it a nearer `guess`."
            )
        return truth

    def sample(
        self, theta: tuple[float, ...], n: int, stream: np.ndarray, number: int
    ) -> tuple[pd.DataFrame, bool]:
        """One replication's sample, and whether it is fit to estimate on."""
        drawn = draw_replication(
            self.model, self.truth(theta), stream, np.asarray(number, np.uint32), n
        )
        drawn = jax.tree.map(np.array, drawn)
        heads = drawn.data.pop(UNIT, None)
        frame = self._frame(drawn)
        return self._with_units(frame, heads), bool(drawn.ok)

    def simulate(self, params: Mapping[str, float], n: int, seed: int) -> pd.DataFrame:
        """One sample, or an error if it could not be drawn."""
        require_count(n, 1, "n")
        require_count(seed, 0, "seed")
        theta = true_values(self.model, params)
        frame, ok = self.sample(theta, int(n), hashed_stream(seed), 0)
        if not ok:
            raise ModelError(
                "The simulated sample holds NaN or infinity, or a row's equilibrium was not found. "
                f"Check the draw functions of {type(self.model).__name__} and its Ψ at "
                f"{dict(params)}."
            )
        return frame

    def _frame(self, drawn: Draw) -> pd.DataFrame:
        if self.rows is None or self.pool is None:
            columns = self.model.decode(drawn.data)
            order = [*self.model.covariates, *self.model.outcomes, *columns]
            return pd.DataFrame({name: columns[name] for name in order if name in columns})
        kept = () if moves(self.model, self.layout) else self.pool
        fresh = {name: array for name, array in drawn.data.items() if name not in kept}
        if (market := self.model.market_column) is not None:
            return self._markets(market, self.rows, drawn.data[MEMBERS], fresh)
        frame = self.rows.iloc[drawn.picks].reset_index(drop=True)
        for name, column in self.model.decode(fresh).items():
            # The matrix of a formula is no column.
            if np.ndim(column) == 1 or name not in self.pool:
                frame[name] = column
        return frame

    def _markets(
        self, market: str, rows: pd.DataFrame, members: np.ndarray, outcomes: Data
    ) -> pd.DataFrame:
        """The drawn markets, numbered from 0. Each remembers the one that it copies."""
        filled = members >= 0
        frame = rows.iloc[members[filled]].reset_index(drop=True)
        frame[SOURCE] = frame.get(SOURCE, frame[market])
        frame[market] = np.nonzero(filled)[0]
        return frame.assign(**{name: x[filled] for name, x in self.model.decode(outcomes).items()})

    def _with_units(self, frame: pd.DataFrame, heads: np.ndarray | None) -> pd.DataFrame:
        """The frame with its units numbered from 0, and its periods if it is a panel."""
        unit, periods, position = self.model.unit_column, self.layout.periods, np.arange(len(frame))
        if periods is not None:
            labels = {unit or "unit": position // periods, PERIOD: position % periods}
            if PERIOD in self.model.covariates:
                del labels[PERIOD]
        elif unit is None or (unit in frame and self.layout.census is None):
            return frame
        else:
            labels = {unit: np.asarray(position if heads is None else units.numbers(heads))}
        frame = frame.assign(**labels)
        return frame[[*labels, *frame.columns.drop(list(labels))]]


def simulate(
    model: Model,
    params: Mapping[str, float],
    n: int,
    *,
    seed: int = 0,
    covariates: Any = None,
    periods: int | None = None,
) -> pd.DataFrame:
    """Draw a sample from the model, as a frame that `fit` accepts.

    Args:
        model: A built-in model, or your own.
        params: The true values, by name.
        n: The number of units, which are single rows unless they come with several.
        seed: One seed gives the same random numbers at any `params`.
        covariates: A frame to resample with replacement, by row or by the model's `unit_column`.
            Rows keep all their columns, and get new outcomes. Without it the model draws its own.
        periods: Follow each unit for this many periods, from its first row in `covariates` or
            from the model's own start. The frame gains the columns `period` and `unit`, or the
            model's `unit_column`. A static model's covariates stay as they began.
    """
    return Population.build(model, covariates, periods).simulate(params, n, seed)


@compiled
def draw_replication(model: Model, truth: Truth, stream: Array, number: Array, n: int) -> Draw:
    """The arrays of one replication's sample. All callers share one trace of it."""
    return draw(model, truth, replication_key(stream, number), n)


_solve_truth = compiled(solve_truth)
