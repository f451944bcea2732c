"""What a fit was given. It holds the user's code and data, so it is never saved."""

import dataclasses

from seesjax.core.model import Data, Model
from seesjax.core.options import Options
from seesjax.core.sampling import Sampling
from seesjax.core.solution import Solution
from seesjax.data.frame import Frame
from seesjax.data.sampling import Design
from seesjax.estimation.escalation import Answer, Task, settle
from seesjax.estimators.base import Estimator
from seesjax.identity.calls import Sitting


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
    answer: Answer
    seen: Sitting
    """What the model computed then."""

    @property
    def task(self) -> Task:
        return Task(self.model, self.data, self.estimator, self.options, self.sampling)

    def refit(self, options: Options) -> Solution:
        """The fit under other options, starting with the attempt that gave the answer."""
        return settle(dataclasses.replace(self.task, options=options), self.answer.place).solution

    @property
    def frame(self) -> Frame:
        return self.design.frame
