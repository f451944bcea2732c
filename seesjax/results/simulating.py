"""Samples from a fitted model, drawn in the equilibrium that the data chose."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from seesjax.kinds.registry import kind_of
from seesjax.model.base import Model
from seesjax.model.parameters import Theta
from seesjax.results.context import FitContext
from seesjax.results.record import Record
from seesjax.results.rows import fitted_branch
from seesjax.studies.population import Population


def simulate(
    record: Record,
    fit: FitContext,
    model: Model,
    params: Mapping[str, float],
    n: int | None,
    seed: int,
    covariates: Any,
    periods: int | None,
) -> pd.DataFrame:
    """`sj.simulate` for the calibrated `model`, by default on the fit's rows and at its size."""
    labels = fit.frame.index
    if record.from_targets:
        if n is None:
            raise ValueError("This fit matched Targets, which have no rows. Give `n`.")
        return Population.build(model, covariates, periods).simulate(params, n, seed)
    if covariates is None:
        # Rows are matched to their fitted p by label, and the user's labels may repeat.
        covariates = fit.frame.to_pandas().reset_index(drop=True)
        labels = covariates.index
        covariates = covariates.loc[labels.repeat(fit.design.row_counts())]
    population = Population.build(model, covariates, periods)
    assert population.rows is not None and population.pool is not None
    rows = population.rows
    guess = fitted_branch(record, fit.model, labels, rows.index)
    theta = Theta(jnp.asarray(record.theta), model.names)
    usable = None if guess is None else kind_of(model).usable_guess(guess, theta, population.pool)
    if usable is not None:
        population = dataclasses.replace(population, guess=np.asarray(usable))
    if n is None:
        unit = model.unit_column
        n = rows[unit].nunique() if unit in rows else len(rows)
    return population.simulate(params, n, seed)
