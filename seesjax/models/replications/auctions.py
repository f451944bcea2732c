"""Markups in real first-price auctions, by SEES and by the two-step kernel estimator."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.datasets import read_caltrans, read_timber
from seesjax.extend import Table

_TIMBER_SCALE = "np.log(appraisal) + np.log(volume) + np.log(hhi) + C(year) + C(forest)"
# A kind or a number of bidders with fewer bids gets no row of its own.
_FEWEST = 200
_NOTES = (
    "Markups are medians, as shares of the bid, over the bids that both methods can invert.",
    "Misfit is the largest gap between the distribution functions of the actual and the "
    "predicted bids, and `outside` the share of bids that no value would make.",
    "The model leaves out what all bidders know of an auction and we do not. It takes that for "
    "private information, so both methods probably overstate the markups.",
)


def run_caltrans(data: Path) -> Iterator[Table | str]:
    """Small and large firms' markups in California's highway procurement."""
    bids = read_caltrans(data)
    model = sj.models.LogNormalAuction(
        bid="ranked_bid", kinds=["small", "large"], winner="lowest", scale="np.log(estimate)"
    )
    small = (bids["kind"] == "small").groupby(bids["auction"]).transform("sum")
    common = bids["kind"][(small == 1) & (_bidders(bids) == 4)] + ", in 1 small and 3 large"
    yield from _report("Caltrans", model, bids, bids["kind"], common)


def run_timber(data: Path) -> Iterator[Table | str]:
    """Markups in the US Forest Service's timber sales, by the number of bidders."""
    bids = read_timber(data)
    sizes = _bidders(bids)
    labels = sizes[sizes.map(sizes.value_counts()) >= _FEWEST].astype(str) + " bidders"
    yield from _report("Timber", sj.models.LogNormalAuction(scale=_TIMBER_SCALE), bids, labels)


def _bidders(bids: pd.DataFrame) -> pd.Series:
    return bids.groupby("auction")["auction"].transform("size")


def _report(
    name: str, model: sj.models.FirstPriceAuction, bids: pd.DataFrame, *splits: pd.Series
) -> Iterator[Table | str]:
    result = sj.fit(model, bids, cov_type="robust")
    yield result.summary()
    if not result.converged:
        return
    implied = model.values(result).assign(two_step=model.two_step(bids)["markup"])
    parts = {"all": implied}
    for labels in splits:
        parts |= dict(list(implied.groupby(labels)))
    bound: Any = result.model
    title = f"{name}: {len(bids):,} bids, {len(bound.bidders.mixes)} mixes of bidders"
    rows = pd.DataFrame([_compare(part) for part in parts.values()], index=list(parts))
    yield Table(rows, title=title, notes=_NOTES)


def _compare(implied: pd.DataFrame) -> dict[str, float]:
    both, quantiles = implied.dropna(), np.sort(implied["quantile"])
    steps = np.linspace(0, 1, len(quantiles) + 1)
    return {
        "bids": len(implied),
        "compared": len(both),
        "SEES markup": both["markup"].median(),
        "two-step markup": both["two_step"].median(),
        "misfit": max(np.max(steps[1:] - quantiles), np.max(quantiles - steps[:-1])),
        "outside": implied["markup"].isna().mean(),
    }
