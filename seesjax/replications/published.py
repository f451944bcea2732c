"""Our estimates beside published ones."""

from collections.abc import Mapping, Sequence

import pandas as pd

from seesjax.report.table import Table
from seesjax.results.result import Result


def side_by_side(
    results: Mapping[str, Result],
    published: Mapping[str, Sequence[float]],
    title: str,
    *notes: str,
    digits: int = 4,
) -> Table:
    """A column for each result, followed by its published one if there is one."""
    columns = {}
    for name, result in results.items():
        columns[name, "ours" if result.converged else "FAILED"] = result.params
        if name in published:
            columns[name, "published"] = pd.Series(published[name], result.params.index)
    return Table(
        pd.DataFrame(columns), title=title, notes=notes, formats={"published": f".{digits}f"}
    )
