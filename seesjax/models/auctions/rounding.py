"""Find the step to which each bid was rounded."""

import itertools

import numpy as np
import pandas as pd

# These are shares of the spread of bids within an auction. A finer step changes no estimate,
_NEGLIGIBLE = 0.02
# and a coarser one that only some bids share may be no more than a popular price.
_COARSEST_HEAP = 0.7
_FINEST = 1e-6
"""The step of an exact bid among rounded ones, as a share of that bid."""


def find_steps(bids: np.ndarray, auctions: np.ndarray) -> np.ndarray | None:
    """Each bid's step, or None if rounding is too fine to matter.

    All bids may be multiples of one step, or have a few significant digits. Or else some bidders
    favour round numbers, which then occur far more often than chance allows.
    """
    spread = _spread(np.log(bids), auctions)
    if not spread > 0:
        return None
    least = np.floor(np.log10(_NEGLIGIBLE * spread * np.quantile(bids, 0.01) / 10))
    decades = 10.0 ** np.arange(least, np.log10(bids.max()) + 1)
    steps = _FINEST * bids
    for step in np.outer(decades, [1, 2, 2.5, 5]).ravel():
        if _divides(step, bids).all():
            steps = np.maximum(steps, step)
    for digits in (2, 3):
        if _divides(last := 10.0 ** (np.ceil(np.log10(bids)) - digits), bids).all():
            steps = np.maximum(steps, last)
    chain = np.outer(decades, [1, 5]).ravel()
    for finer, step in itertools.pairwise(chain):
        among = _divides(finer, bids) & (steps < step) & (step < _COARSEST_HEAP * spread * bids)
        heaped, by_chance = among & _divides(step, bids), among.sum() * finer / step
        if heaped.sum() > 1.25 * by_chance + 4 * np.sqrt(by_chance):
            steps = np.where(heaped, step, steps)
    return steps if np.sqrt(np.mean((steps / bids) ** 2)) > _NEGLIGIBLE * spread else None


def describe(bids: np.ndarray, steps: np.ndarray) -> str:
    coarse = steps[steps > 2 * _FINEST * bids]
    low, high = coarse.min(initial=np.inf), coarse.max(initial=0)
    sizes = f"{low:g}" if np.isclose(low, high) else f"between {low:g} and {high:g}"
    return f"{len(coarse) / len(bids):.0%} of the bids count as rounded to the nearest {sizes}"


def _spread(log_bids: np.ndarray, auctions: np.ndarray) -> float:
    grouped = pd.Series(log_bids).groupby(auctions)
    sizes = grouped.transform("size").to_numpy()
    gaps = np.abs(log_bids - grouped.transform("mean").to_numpy())[sizes > 1]
    return 1.25 * np.mean(gaps / np.sqrt(1 - 1 / sizes[sizes > 1])) if len(gaps) else 0.0


def _divides(step: np.ndarray | float, bids: np.ndarray) -> np.ndarray:
    """The tolerance allows for bids that were kept in single precision."""
    count = bids / step
    return np.abs(count - np.round(count)) < np.minimum(2e-7 * count, 0.01)
