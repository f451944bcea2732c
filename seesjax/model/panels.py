"""Time in a panel, whose rows may come in any order."""

import numpy as np

from seesjax.data.frame import Frame
from seesjax.data.periods import PERIOD, time_order

__all__ = ["PERIOD", "earliest_rows"]


def earliest_rows(frame: Frame, unit: str | None) -> np.ndarray:
    """For each row, the position of its unit's row in the first period.

    Without periods that is the unit's first row, and without units each row stands alone.
    """
    if unit is None or unit not in frame:
        return np.arange(frame.n_rows)
    codes = frame.labels(unit)
    order = np.lexsort((time_order(frame, PERIOD), codes) if PERIOD in frame else (codes,))
    return order[np.unique(codes[order], return_index=True)[1]][codes]
