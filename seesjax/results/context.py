"""What a fit was given. It holds the user's code and data, so it is never saved."""

import dataclasses

import numpy as np

from seesjax.core.model import Data, Model
from seesjax.core.options import Options
from seesjax.data.frame import Frame
from seesjax.estimators.base import Estimator


@dataclasses.dataclass(frozen=True, eq=False)
class FitContext:
    """The bound model and its encoded `data`, whose rows are those of `frame` and `cluster`."""

    model: Model
    data: Data
    estimator: Estimator
    options: Options
    cov_type: str
    cluster: np.ndarray | None
    frame: Frame
