"""The exact estimator of a model that is scored by moments."""

from jax import Array

from seesjax.estimators.base import Optimum
from seesjax.estimators.exact import _Exact, nested_fixed_point
from seesjax.kinds.registry import system_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.numerics.box import Box


class GMM(_Exact):
    """Minimise g'Wg, solving the model at every θ. `fit`'s `weighting` chooses W.

    Args:
        max_steps: The most Newton steps in one search.
    """

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        return nested_fixed_point(system_of(model, data, criterion), start, box, self.max_steps)
