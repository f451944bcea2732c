"""What a fit was given. It holds the user's code and data, so it is never saved."""

import dataclasses

from seesjax._jax.calls import TraceScope
from seesjax.data.frame import Frame
from seesjax.data.survey import Survey
from seesjax.estimators.base import Estimator
from seesjax.fitting.drivers import Task
from seesjax.fitting.policy import Answer
from seesjax.fitting.scheduler import settle
from seesjax.model.base import Data, Model
from seesjax.model.options import Options
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling


@dataclasses.dataclass(frozen=True, eq=False)
class FitContext:
    """The bound model, and the `data` and `sampling` that were encoded from `design`."""

    model: Model
    data: Data
    estimator: Estimator
    options: Options
    cov_type: str
    sampling: Sampling
    design: Survey
    answer: Answer
    seen: TraceScope
    """What the model computed then."""
    attempt: Estimator
    """The one that gave the answer."""

    @property
    def task(self) -> Task:
        return Task(self.model, self.data, self.estimator, self.options, self.sampling)

    def refit(self, options: Options) -> Solution:
        """The fit under other options, starting with the attempt that gave the answer."""
        return settle(dataclasses.replace(self.task, options=options), self.answer.place).solution

    @property
    def frame(self) -> Frame:
        return self.design.frame
