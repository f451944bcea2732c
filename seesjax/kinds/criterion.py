"""Choose how a model's data are scored."""

from typing import Any

import numpy as np
from jax import Array

from seesjax.kinds.registry import kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Likelihood, unweighted
from seesjax.model.moments import Moments, has_moments
from seesjax.model.pooled import PooledMoments
from seesjax.model.simulated import is_simulated, simulated


def criterion_of(model: Model, data: Data, weights: Array, draws: Any) -> tuple[Any, Data]:
    """The criterion, before moments are weighted, and the data as it needs them."""
    if is_simulated(model):
        return simulated(model, data, weights, draws, kind_of(model).by_row)
    if has_moments(model):
        return (PooledMoments if model.pools_markets else Moments).of(model, data, weights), data
    return Likelihood.of(data, weights), data


def example_criterion(model: Model, data: Data) -> tuple[Any, Data]:
    """The same with equal weights, from which to learn shapes and costs."""
    plain = unweighted(data)
    weights = plain.weights if plain.masses is None else plain.masses
    return criterion_of(model, data, weights, np.zeros(2, np.uint32))
