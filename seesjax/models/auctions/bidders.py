"""Read who bid in which auction, and how much."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
import pandas as pd

from seesjax import DataError, ModelError
from seesjax.extend import Frame, first_rows, require_count

Mix = Mapping[Any, int] | int
"""The number of bidders of each kind, or just their number where there is one kind."""


class Bidders(eqx.Module):
    """The names of the columns, the kinds, and a row of counts for each mix met so far."""

    auction: str = eqx.field(static=True)
    bid: str = eqx.field(static=True)
    kind: str | None = eqx.field(static=True)
    kinds: tuple[Any, ...] = eqx.field(static=True)
    mixes: Any = None

    @property
    def labels(self) -> tuple[Any, ...]:
        """The kinds, with a name for the only one if it has none."""
        return self.kinds or ("bidder",)

    def bind(self, frame: Frame) -> Self:
        """Learn the kinds unless they were given, and add these auctions' mixes."""
        known = self
        if self.kind is not None and not self.kinds:
            known = dataclasses.replace(
                self, kinds=tuple(frame.categorical(self.kind).categories.tolist())
            )
        mixes = known.read(frame)[1]
        mixes = mixes if self.mixes is None else np.vstack([self.mixes, mixes])
        return dataclasses.replace(known, mixes=np.unique(mixes, axis=0))

    def read(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's kind, and the counts of its auction."""
        auctions, kinds = frame.labels(self.auction), np.zeros(frame.n_rows, dtype=np.int64)
        if self.kind is not None:
            given = frame.categorical(self.kind)
            places = {kind: k for k, kind in enumerate(self.kinds)}
            kinds = np.array([places.get(each, -1) for each in given.categories])[given.codes]
            if (kinds < 0).any():
                (first,) = np.asarray(given)[kinds < 0][:1].tolist()
                fault = f"a bidder of the unknown kind {first!r}"
                raise self._error(frame, kinds < 0, fault, f"The kinds are {list(self.kinds)}.")
        counts = np.zeros((auctions.max() + 1, len(self.labels)))
        np.add.at(counts, (auctions, kinds), 1)
        alone = counts.sum(axis=1)[auctions] < 2
        if alone.any():
            advice = "A bidder with no rival has no equilibrium bid, so leave such auctions out."
            raise self._error(frame, alone, "only one bid", advice)
        return kinds, counts[auctions]

    def positions(self, frame: Frame, counts: np.ndarray) -> np.ndarray:
        """Where each row of `counts` is among the mixes."""
        found = pd.MultiIndex.from_arrays(np.asarray(self.mixes).T).get_indexer(
            pd.MultiIndex.from_arrays(counts.T)
        )
        if (found < 0).any():
            fault = f"a new mix of bidders, {self.describe(counts[found < 0][0])}"
            raise self._error(frame, found < 0, fault, "The model's `performance` takes any mix.")
        return found.astype(np.int64)

    def log_bids(self, frame: Frame) -> np.ndarray:
        bids = frame.numeric(self.bid)
        if (bids <= 0).any():
            fault = f"a bid of {bids[bids <= 0][0]:.15g}"
            raise self._error(frame, bids <= 0, fault, "Every bid must be positive.")
        return np.log(bids)

    def require_constant(self, frame: Frame, design: np.ndarray, names: Sequence[str]) -> None:
        """Refuse a covariate of the bidder, since it would change how the rivals bid."""
        gaps = np.abs(design - design[first_rows(frame, self.auction)])
        for name, varies in zip(names, (gaps > 1e-9 * np.abs(design)).T, strict=True):
            if varies.any():
                advice = "`scale` describes the auction. Bidders who differ must differ in kind."
                raise self._error(frame, varies, f"several values of {name!r}", advice)

    def counts(self, mixes: Sequence[Mix]) -> np.ndarray:
        """A checked row for each of the mixes that a user wrote."""
        rows = []
        for mix in mixes:
            if not hasattr(mix, "items") and len(self.labels) > 1:
                raise TypeError(f"A mix must map kinds to numbers of bidders, not be {mix!r}.")
            named = dict(mix.items()) if hasattr(mix, "items") else {self.labels[0]: mix}
            for kind, count in named.items():
                if kind not in self.labels:
                    raise ModelError(f"{kind!r} is not among the kinds, {list(self.labels)}.")
                require_count(count, 0, f"The number of bidders of kind {kind!r}")
            if sum(named.values()) < 2:
                raise ModelError(f"An auction needs at least two bidders, unlike {mix!r}.")
            rows.append([named.get(kind, 0) for kind in self.labels])
        return np.array(rows, dtype=float)

    def describe(self, counts: np.ndarray) -> str:
        pairs = zip(counts, self.kinds or ("bidders",), strict=True)
        return ", ".join(f"{count:g} {kind}" for count, kind in pairs if count)

    def _error(self, frame: Frame, wrong: np.ndarray, fault: str, advice: str) -> DataError:
        names = pd.unique(np.asarray(frame.categorical(self.auction))[wrong]).tolist()
        others = f" In all, {len(names):,} auctions have such a fault." if names[1:] else ""
        return DataError(
            f"Auction {names[0]!r} has {fault}: see {frame.where(wrong)}.{others} {advice}"
        )
