"""Sealed bids for California's highway works, and for the US Forest Service's timber."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from seesjax.errors import DataError
from seesjax.io.readers.files import PathLike, find_file
from seesjax.io.readers.tables import read_table

_CALTRANS = {
    "ProjectID": "auction",
    "CompanyID": "firm",
    "Bid": "bid",
    "SmallBusinessPreference": "small",
    "Estimate": "estimate",
    "WorkDays": "days",
    "NumberofSmallBusinessBidders": "small_bidders",
    "NumberofLargeBusinessBidders": "large_bidders",
}
_TIMBER = {
    "auctionid": "auction",
    "actual_bid": "bid",
    "adv_value": "appraisal",
    "volume_total_1": "volume",
    "hhi": "hhi",
    "year": "year",
    "forest": "forest",
}
# A small firm wins if it is within 5% of the lowest large one.
_PREFERENCE = 1.05


def read_caltrans(path: PathLike) -> pd.DataFrame:
    """Read `caltrans_bids.csv`, or the folder that holds it: a row for each bid. The lowest wins.

    The columns are `auction`, `firm`, `bid`, `kind` ("small" or "large"), the engineer's
    `estimate`, `days`, and `ranked_bid`: the bid as it competes, a small firm's divided by 1.05.
    Lettings with one bidder, or whose rows disagree with their stated numbers of bidders, are left
    out.
    """
    bids = _read(path, "caltrans_bids.csv", _CALTRANS, ("small",), ("auction", "firm"))
    small = bids.pop("small")
    rows, smalls = (small.groupby(bids["auction"]).transform(how) for how in ("size", "sum"))
    agree = (smalls == bids.pop("small_bidders")) & (rows - smalls == bids.pop("large_bidders"))
    bids["kind"] = small.map({1: "small", 0: "large"})
    bids["ranked_bid"] = bids["bid"] / _PREFERENCE**small
    return bids[agree.groupby(bids["auction"]).transform("all") & (rows > 1)].reset_index(drop=True)


def read_timber(path: PathLike) -> pd.DataFrame:
    """Read `timber_bids.csv`, or the folder that holds it: a row for each bid. The highest wins.

    The columns are `auction`, `bid`, the Forest Service's `appraisal`, the `volume`, the
    concentration of species `hhi`, `year` and `forest`.
    """
    return _read(path, "timber_bids.csv", _TIMBER, (), ("auction", "year", "forest"))


def _read(
    path: PathLike,
    name: str,
    columns: Mapping[str, str],
    binary: tuple[str, ...],
    whole: tuple[str, ...],
) -> pd.DataFrame:
    if Path(path).expanduser().is_dir():
        path = find_file(path, name, f"auctions/{name}")
    table = read_table(path)
    frame = table.by_header(columns, required=tuple(columns.values()))
    if frame is None:
        raise DataError(f"{path} needs a header that has {', '.join(columns)}.")
    return table.finish(frame, binary=binary, whole=whole)
