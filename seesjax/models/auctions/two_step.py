"""Guerre, Perrigne and Vuong's estimator: kernel densities in the first-order conditions."""

import math

import numpy as np
import pandas as pd

from seesjax.extend import Frame, require_between
from seesjax.models.auctions.bidders import Bidders

_FEWEST_BIDS = 30
_GRID = 400
# A bid this many standard deviations from the fit has no say in it.
_STRAY = 4.0


def invert_bids(
    frame: Frame, bidders: Bidders, design: np.ndarray, sign: int, bandwidth: float
) -> pd.DataFrame:
    """Each bid's value and markup. `sign` is 1 if the highest bid wins, and -1 if the lowest."""
    require_between(bandwidth, 0, math.inf, "bandwidth")
    (kinds, counts), log_bids = bidders.read(frame), bidders.log_bids(frame)
    mixes = bidders.positions(frame, counts)
    scores = sign * homogenised(log_bids, design, mixes * counts.shape[1] + kinds)
    markups = np.full(frame.n_rows, np.nan)
    for mix in np.unique(mixes):
        rows = mixes == mix
        markups[rows] = _markups(scores[rows], kinds[rows], bidders.mixes[mix], bandwidth)
    values = np.exp(log_bids) * (1 + sign * markups)
    return pd.DataFrame({"value": values, "markup": markups}, index=frame.index)


def homogenised(
    log_bids: np.ndarray, design: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """The log bids as if every auction had the average covariates, by regression within `cells`."""
    if not design.size:
        return log_bids
    table, kept = (
        pd.DataFrame(np.column_stack([design, log_bids])),
        np.ones(len(design), dtype=bool),
    )
    cells = np.zeros(len(design)) if cells is None else cells
    for _ in range(2):
        means = table[kept].groupby(cells[kept]).mean().reindex(cells).to_numpy()
        within = table.to_numpy() - means
        slopes = np.linalg.lstsq(within[kept, :-1], within[kept, -1])[0]
        sizes = np.abs(within[:, -1] - within[:, :-1] @ slopes)
        kept = sizes <= _STRAY * 1.4826 * np.nanmedian(sizes)
    return log_bids - (design - design.mean(axis=0)) @ slopes


def _markups(
    scores: np.ndarray, kinds: np.ndarray, counts: np.ndarray, bandwidth: float
) -> np.ndarray:
    """In one mix. A markup is 1 over the growth rate of the chance of winning, in the log bid."""
    growth, inner = np.zeros(len(scores)), np.ones(len(scores), dtype=bool)
    for kind in np.flatnonzero(counts):
        own = np.sort(scores[kinds == kind])
        quartiles = np.diff(np.quantile(own, [0.25, 0.75])).item()
        width = bandwidth * 0.9 * min(own.std(), quartiles / 1.349) * len(own) ** -0.2
        if len(own) < _FEWEST_BIDS or width == 0:
            return np.full(len(scores), np.nan)
        grid = np.quantile(scores, np.linspace(0, 1, _GRID))
        density = [np.exp(-(((x - own) / width) ** 2) / 2).sum() for x in grid]
        density = np.interp(scores, grid, density) / (width * math.sqrt(2 * math.pi))
        below = np.searchsorted(own, scores, side="right")
        rivals = counts[kind] - (kinds == kind)
        growth += rivals * density / np.maximum(below, 1)
        # A kernel misses mass near the ends of the range.
        inner &= (rivals == 0) | ((own[0] + width < scores) & (scores < scores.max() - width))
    return np.where(inner & (growth > 0), 1 / np.maximum(growth, 1e-300), np.nan)
