"""Markups in real first-price auctions, with and without a factor that only the bidders see."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.datasets import read_caltrans, read_timber
from seesjax.extend import Frame, Table

_TIMBER_SALE = "np.log(appraisal) + np.log(volume) + np.log(hhi) + C(year) + C(forest)"
_NOTES = (
    "The plain model is lognormal, and has no factor. A misfit is the largest gap between the "
    "distribution functions of the actual and the predicted bids.",
    "`held out` is the misfit in the odd-numbered auctions, of a fit to the even-numbered ones. "
    "Sampling noise in those auctions reaches `noise`, and the fit's own error adds to it.",
    "Markups are medians, as shares of the bid, over the bids that all three methods can invert. "
    "The two-step estimator has no factor either.",
)

Preparation = Callable[[pd.Series], pd.DataFrame]
"""All the bids, ready to fit, with whatever that takes learnt from the marked rows alone."""


def run_caltrans(data: Path) -> Iterator[Table | str]:
    """Small and large firms' markups in California's highway procurement."""
    bids = _counted(read_caltrans(data))
    options: dict[str, Any] = {
        "bid": "ranked_bid",
        "kinds": ["small", "large"],
        "winner": "lowest",
        "scale": "np.log(estimate) + np.log(bidders)",
    }
    plain = sj.models.LogNormalAuction(**options)
    rich = sj.models.SplineAuction(**options, knots=[1], heterogeneity=True)
    yield from _report("Caltrans", plain, rich, bids, lambda _: bids, "kind")


def run_timber(data: Path) -> Iterator[Table | str]:
    """Markups in the US Forest Service's timber sales, by the number of bidders."""
    bids = _counted(read_timber(data))
    frame = Frame(bids)
    sale, numbers = (
        sj.Formula(terms, intercept=False).bind(frame).matrix(frame)
        for terms in (_TIMBER_SALE, "C(bidders)")
    )

    def homogenised(used: pd.Series) -> pd.DataFrame:
        """Bids net of what is known of the sale, by a regression that stays outside the model."""
        design = np.column_stack([sale, numbers, np.ones(len(bids))])[used]
        slopes = np.linalg.lstsq(design, np.log(bids["bid"][used]))[0][: sale.shape[1]]
        return bids.assign(bid=bids["bid"] / np.exp((sale - sale[used].mean(axis=0)) @ slopes))

    plain = sj.models.LogNormalAuction(scale="C(bidders)")
    rich = sj.models.SplineAuction(scale="C(bidders)", heterogeneity="spline")
    yield from _report("Timber", plain, rich, bids, homogenised, "bidders")


def _counted(bids: pd.DataFrame) -> pd.DataFrame:
    return bids.assign(bidders=bids.groupby("auction")["auction"].transform("size"))


def _report(
    name: str,
    plain: sj.models.FirstPriceAuction,
    rich: sj.models.FirstPriceAuction,
    raw: pd.DataFrame,
    prepared: Preparation,
    by: str,
) -> Iterator[Table | str]:
    even = raw["auction"] % 2 == 0
    halves, bids = prepared(even), prepared(even | True)
    half = sj.fit(rich, halves[even], cov_type="robust")
    yield half.summary()
    if not half.converged:
        return
    without = sj.fit(plain, bids, cov_type="robust")
    result = sj.fit(rich, bids, start=half.params, cov_type="robust")
    yield from (without.summary(), result.summary())
    if not (without.converged and result.converged):
        return
    unseen, misfits = rich.misfit(half, halves[~even], by), rich.misfit(result, by=by)
    columns = {
        "bids": misfits["bids"],
        "plain": plain.misfit(without, by=by)["misfit"],
        "with factor": misfits["misfit"],
        "given rivals": misfits["given_rivals"],
        "held out": unseen["misfit"],
        "noise": unseen["noise"],
    }
    yield Table(pd.DataFrame(columns), title=f"{name}: misfits", notes=_NOTES[:2])

    markups = {
        "two-step": plain.two_step(bids),
        "plain": _at_estimates(without, bids),
        "with factor": _at_estimates(result, bids),
    }
    each = pd.DataFrame({label: found["markup"] for label, found in markups.items()}).dropna()
    medians = pd.concat([each.median().to_frame("all bids").T, each.groupby(bids[by]).median()])
    yield Table(medians, title=f"{name}: markups", notes=_NOTES[2:])


def _at_estimates(result: Any, bids: pd.DataFrame) -> pd.DataFrame:
    """The bids' values, without the standard errors that a `Result` would add."""
    return result.model.values(result.params, bids)
