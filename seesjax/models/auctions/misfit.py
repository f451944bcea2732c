"""How far the actual bids are from the predicted ones, and whether chance could explain it."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seesjax.extend import UNIT, Table, import_extra
from seesjax.models.auctions import rounding
from seesjax.models.auctions.implications import factors
from seesjax.models.auctions.quantiles import Quantiles, quantiles
from seesjax.models.auctions.solving import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

# A kind or a number of bidders with fewer bids gets no row of its own.
_FEWEST = 200
_FALSE_ALARMS = 0.01
_MANY_TIES, _MANY_STRAYS = 0.01, 0.02
_NOTES = (
    "A misfit is the largest gap between the distribution functions of actual and predicted bids.",
    f"In a right model, chance takes some row beyond its `noise` in under {_FALSE_ALARMS:.0%} of "
    "samples.",
)
_RIVALS = "`given_rivals` predicts each bid from the others in its auction, so it tests their gaps."


def table(model: "Auction", fitted: Any, data: Any, by: Any) -> Table:
    sample = Sample.of(model, fitted, data)
    return _compare(sample, quantiles(sample, sample.table()), _parts(sample, by))


def notes(model: "Auction", result: Any) -> Iterator[str]:
    sample = Sample.of(model, result, None)
    bids = sample.table()
    found = _compare(sample, quantiles(sample, bids), _parts(sample, None))
    gaps = found.drop(columns=["bids", "noise"])
    overall = f"{found['misfit'].iloc[0]:.3f}"
    if model.factor is not None:
        overall += f", and {found['given_rivals'].iloc[0]:.3f} given the rivals' bids"
    yield f"Misfit of the bids: {overall}; sampling noise reaches {found['noise'].iloc[0]:.3f}"
    if (excess := gaps.sub(found["noise"], axis=0).stack()).max() > 0:
        part, column = excess.idxmax()
        yield (
            f"WARNING: the model misses the bids. For {part}"
            f"{', given their rivals' * (column != 'misfit')}, the actual and the predicted "
            f"distribution are {gaps.loc[part, column]:.3f} apart, where sampling noise reaches "
            f"{found.loc[part, 'noise']:.3f}. Markups may be as wrong. See the model's `misfit` "
            f"and `plot_misfit`, and try {_remedies(model)}."
        )
    yield from _on_the_bids(sample)
    if "heterogeneity" in result.on_bound:
        yield "WARNING: the bids show no common factor. Fit them without `heterogeneity`."
    if model.factor is not None and (strays := factors(sample, bids)["stray"] > 0.5).any():
        yield (
            f"{'WARNING: ' * bool(strays.mean() > _MANY_STRAYS)}{strays.sum():,} of "
            f"{len(strays):,} auctions are strays, whose bids the model cannot explain. They have "
            "little say in the estimate, and `posterior` marks them."
        )


def plot(model: "Auction", fitted: Any, data: Any) -> "Figure":
    sample = Sample.of(model, fitted, data)
    found, parts = quantiles(sample, sample.table()), _parts(sample, None)
    noise = _compare(sample, found, parts)["noise"].iloc[0]
    panels = {"Bids": found.alone, "Bids, given the rivals'": found.given_rivals}
    shown = {title: ranks for title, ranks in panels.items() if ranks is not None}
    figure, grid = import_extra("matplotlib.pyplot", "plot").subplots(
        1, len(shown), figsize=(4.8 * len(shown), 4.6), squeeze=False, layout="constrained"
    )
    line = np.array([0.0, 1.0])
    for axes, (title, ranks) in zip(grid[0], shown.items(), strict=True):
        for number, (label, rows) in enumerate(parts.items()):
            style = {"linewidth": 1} if number else {"color": "black", "zorder": 3}
            axes.plot(*_distribution(ranks[rows], sample.weights[rows]), label=label, **style)
        axes.fill_between(line, line - noise, line + noise, color="0.88", label="noise in all bids")
        axes.set(xlim=line, ylim=line, title=title)
        axes.set(xlabel="predicted share of lower bids", ylabel="actual share of lower bids")
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].legend(frameon=False, fontsize="small")
    return figure


def _parts(sample: Sample, by: Any) -> dict[str, np.ndarray]:
    """The rows of all the bids, and of each part of them."""
    bidders, frame, rows = sample.model.bidders, sample.frame, sample.rows
    parts = {"all bids": np.flatnonzero(sample.made)}
    if by is None:
        sizes = np.asarray(bidders.mixes).sum(axis=1)[rows["mix"]]
        splits = [(sizes, "{:g} bidders"), (np.array(bidders.labels, object)[rows["kind"]], "{}")]
    else:
        labels = (
            frame.categorical(by) if isinstance(by, str) else pd.Series(by).reindex(frame.index)
        )
        splits = [(np.asarray(labels), "{}")]
    for labels, name in splits[::-1]:
        made = pd.Series(parts["all bids"])
        for label, part in made.groupby(labels[made]):
            if by is not None or _FEWEST <= len(part) < len(made):
                parts[name.format(label)] = part.to_numpy()
    return parts


def _compare(sample: Sample, found: Quantiles, parts: dict[str, np.ndarray]) -> Table:
    columns = {"misfit": found.alone, "given_rivals": found.given_rivals}
    ranks = {name: x for name, x in columns.items() if x is not None}
    # Kolmogorov's bound, in units of the largest standard deviation, for so many tests at once.
    multiple = math.sqrt(2 * math.log(2 * len(parts) * len(ranks) / _FALSE_ALARMS))
    lines = []
    for rows in parts.values():
        weights, auctions = sample.weights[rows], sample.rows[UNIT][rows]
        gaps = {name: _largest_gap(x[rows], weights) for name, x in ranks.items()}
        spread = _spread(found.alone[rows], weights, sample.squared_weights[rows], auctions)
        lines.append({"bids": len(rows), **gaps, "noise": multiple * spread})
    return Table(pd.DataFrame(lines, list(parts)), notes=[*_NOTES, *[_RIVALS] * (len(ranks) - 1)])


def _distribution(ranks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(ranks)
    return ranks[order], np.cumsum(weights[order]) / weights.sum()


def _largest_gap(ranks: np.ndarray, weights: np.ndarray) -> float:
    predicted, actual = _distribution(ranks, weights)
    return max(np.max(actual - predicted), np.max(predicted - np.r_[0, actual[:-1]]))


def _spread(
    ranks: np.ndarray, weights: np.ndarray, squares: np.ndarray, auctions: np.ndarray
) -> float:
    """The standard error of the share of bids below the median. An auction's bids go together."""
    signs = np.sqrt(squares) * ((ranks < np.median(ranks)) - 0.5)
    variance = max(np.sum(np.bincount(auctions, signs) ** 2), np.sum(squares) / 4)
    return math.sqrt(variance) / weights.sum()


def _remedies(model: "Auction") -> str:
    wanted = {
        "`heterogeneity=True`": model.factor is None,
        '`heterogeneity="spline"`': model.factor is not None and not model.factor.knots,
        "`SplineAuction`": not getattr(model, "knots", ()),
        "more covariates in `scale`": True,
    }
    return ", or ".join(name for name, lacking in wanted.items() if lacking)


def _on_the_bids(sample: Sample) -> Iterator[str]:
    """What was done about bids that were rounded, tied, beyond the reserve or absent."""
    model, rows, made = sample.model, sample.rows, sample.made
    bids = np.exp(model.bidders.log_bids(sample.frame))[made]
    tied = pd.DataFrame({"auction": rows[UNIT][made], "bid": bids}).duplicated(keep=False).mean()
    if "step" in rows:
        yield f"Rounding: {rounding.describe(bids, rows['step'][made])}, and {tied:.0%} are tied"
    elif tied > _MANY_TIES:
        yield f"Ties: {tied:.0%} of the bids are tied, and each counts as exact"
    if beyond := np.sum(np.abs(np.log(bids) - rows["log_bid"][made]) > 1e-5):
        yield f"{beyond:,} bids are beyond their reserve, and count as bids of the reserve itself"
    if empty := len(set(rows[UNIT]) - set(rows[UNIT][made])):
        yield f"{empty:,} auctions have no bid. The likelihood is given a sale, so they add nothing"
