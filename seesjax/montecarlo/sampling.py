"""Simulated samples as data frames."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from seesjax.core.model import Data, Model
from seesjax.data.frame import Frame
from seesjax.errors import DataError, ModelError
from seesjax.montecarlo.designs import hashed_stream, replication_key, true_values
from seesjax.simulation.drawing import Draw, Truth, draw, solve_truth
from seesjax.solvers.compiling import compiled
from seesjax.support.arguments import require_count
from seesjax.tracing.rehearsal import check_definition


@dataclasses.dataclass(frozen=True)
class Population:
    """A model, and the rows of covariates that its samples are drawn from, if any."""

    model: Model
    rows: pd.DataFrame | None = None
    pool: Data | None = None

    @classmethod
    def build(cls, model: Model, covariates: Any) -> Self:
        check_definition(model)
        if covariates is None:
            return cls(model)
        frame = Frame(covariates)
        if frame.n_rows == 0:
            raise DataError("`covariates` has no rows to draw from.")
        model = model.bind(frame)
        return cls(model, frame.to_pandas().copy(), model.encode_covariates(frame))

    def truth(self, theta: tuple[float, ...]) -> Truth:
        """Solve the model at the true values, once for all the samples drawn there."""
        truth = _solve_truth(self.model, np.array(theta), self.pool)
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
        drawn = _draw(self.model, self.truth(theta), stream, np.asarray(number, np.uint32), n)
        drawn = jax.tree.map(np.array, drawn)
        if self.rows is None or self.pool is None:
            columns = self.model.decode(drawn.data)
            order = [*self.model.covariates, *self.model.outcomes, *columns]
            frame = pd.DataFrame({name: columns[name] for name in order if name in columns})
        else:
            outcomes = {name: array for name, array in drawn.data.items() if name not in self.pool}
            frame = self.rows.iloc[drawn.picks].reset_index(drop=True)
            for name, column in self.model.decode(outcomes).items():
                frame[name] = column
        return frame, bool(drawn.ok)


def simulate(
    model: Model, params: Mapping[str, float], n: int, *, seed: int = 0, covariates: Any = None
) -> pd.DataFrame:
    """Draw `n` rows from the model at the true values `params`, as a frame that `fit` accepts.

    `covariates` is a frame whose rows are resampled with replacement. They keep all their
    columns, and get new outcomes. Without it the model draws its own covariates. One seed gives
    the same random numbers at any `params`.
    """
    require_count(n, 1, "n")
    require_count(seed, 0, "seed")
    population = Population.build(model, covariates)
    theta = true_values(population.model, params)
    frame, ok = population.sample(theta, int(n), hashed_stream(seed), 0)
    if not ok:
        raise ModelError(
            "The simulated sample holds NaN or infinity, or a row's equilibrium was not found. "
            f"Check the draw functions of {type(model).__name__} and its Ψ at {dict(params)}."
        )
    return frame


@eqx.filter_jit
def draw_replication(model: Model, truth: Truth, stream: Array, number: Array, n: int) -> Draw:
    """The arrays of one replication's sample. The `jit` lets all callers share one trace."""
    return draw(model, truth, replication_key(stream, number), n)


_solve_truth = compiled(solve_truth)
_draw = compiled(draw_replication)
