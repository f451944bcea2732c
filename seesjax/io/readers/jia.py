"""Walmart and Kmart in US counties: Jia (2008), Econometrica 76(6)."""

import pandas as pd

from seesjax.errors import DataError
from seesjax.io.readers.files import PathLike
from seesjax.io.readers.tables import read_table

# In the order of the file without a header.
_COLUMNS = (
    *("county", "pop", "spc", "urban", "midwest", "dbenton", "southern", "kmart", "walmart"),
    *("nsmall", "kmart_outside", "walmart_outside"),
)
_REQUIRED = _COLUMNS[1:9]
_SPELLINGS = {name: name for name in _COLUMNS} | {
    "population": "pop",
    "smallstores": "nsmall",
    "dkmart": "kmart_outside",
    "dwmart": "walmart_outside",
}


def read_jia(path: PathLike) -> pd.DataFrame:
    """Read `XMat.out`, `jia1997.csv` or `jiadata2R.csv`, with one row per county.

    Every layout gives the columns `county`, `pop`, `spc`, `urban`, `midwest`, `dbenton`,
    `southern`, `kmart`, `walmart`, `nsmall`, `kmart_outside` and `walmart_outside`. A file with a
    header may lack the first and the last three. Empty cells become NaN.
    """
    table = read_table(path)
    frame = table.by_header(_SPELLINGS, _REQUIRED)
    if frame is None:
        body = table.body()
        width = body.common_width()
        above = table.lines[: -len(body.lines)]
        if width < len(_COLUMNS) or (above and above[-1].width == width):
            raise DataError(
                f"{path} is not Jia's data: it needs a header with {', '.join(_REQUIRED)}, "
                f"or no header and at least {len(_COLUMNS)} columns. It has {width} columns."
            )
        frame = body.by_position({name: j for j, name in enumerate(_COLUMNS)}, width)
    return table.finish(
        frame, binary=("midwest", "southern", "kmart", "walmart"), whole=("county", "nsmall")
    )
