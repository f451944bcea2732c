"""Our estimates beside published ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seesjax import Result
from seesjax.extend import Table

OTHER_DATA = (
    "WARNING: these are not the data of the published table, so the figures need not agree with it."
)


def checksum(numbers: Any) -> float:
    """A number that any edited, lost or added row moves, but not their order or float32."""
    values = np.asarray(numbers, dtype=float)
    return float(np.cos(values @ np.sqrt(2 + np.arange(values.shape[1]))).sum())


def caveats(numbers: Any, published: float) -> list[str]:
    """The warning to print under a table, unless its data have the published data's checksum."""
    return [] if abs(checksum(numbers) - published) < 1e-4 else [OTHER_DATA]


def side_by_side(
    results: Mapping[str, Result],
    published: Mapping[str, Sequence[float]],
    title: str,
    *notes: str,
    digits: int = 4,
) -> Table:
    """A column for each result, followed by its published one if there is one."""
    columns = {}
    notes += tuple(f"{name} FAILED: {x.status}" for name, x in results.items() if not x.converged)
    for name, result in results.items():
        columns[name, "ours" if result.converged else "FAILED"] = result.params
        if name in published:
            columns[name, "published"] = pd.Series(published[name], result.params.index)
    return Table(
        pd.DataFrame(columns), title=title, notes=notes, formats={"published": f".{digits}f"}
    )
