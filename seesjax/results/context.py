"""What a fit was given. It holds the user's code and data, so it is never saved."""

import dataclasses

from seesjax.core.model import Data, Model
from seesjax.core.options import Options
from seesjax.core.sampling import Sampling
from seesjax.data.frame import Frame
from seesjax.data.sampling import Design
from seesjax.estimators.base import Estimator


@dataclasses.dataclass(frozen=True, eq=False)
class FitContext:
    """The bound model, and the `data` and `sampling` that were encoded from `design`."""

    model: Model
    data: Data
    estimator: Estimator
    options: Options
    cov_type: str
    sampling: Sampling
    design: Design

    @property
    def frame(self) -> Frame:
        return self.design.frame
