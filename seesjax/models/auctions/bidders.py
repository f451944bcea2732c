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
    potential: tuple[str, ...] = eqx.field(static=True, default=())
    """For each kind, the column that counts those who would bid if they could meet the reserve."""
    all_listed: bool = eqx.field(static=True, default=True)
    """Whether each potential bidder had a row in the frame that was last bound."""

    @classmethod
    def named(
        cls,
        auction: str,
        bid: str,
        kind: str | None,
        kinds: Sequence[Any] | None,
        potential: str | Mapping[Any, str] | None,
    ) -> Self:
        """From the model's arguments."""
        if kinds is None and isinstance(potential, Mapping):
            kinds = list(potential)
        listed = () if kinds is None else tuple(pd.Index(list(kinds), dtype=object))
        if isinstance(kinds, str) or len(set(map(str, listed))) < len(listed):
            raise ModelError(f"`kinds` must list each kind of bidder once, not be {kinds!r}.")
        kind = "kind" if kind is None and len(listed) > 1 else kind
        columns: tuple[str, ...] = ()
        if isinstance(potential, Mapping) and set(potential) == set(listed):
            columns = tuple(potential[each] for each in listed)
        elif isinstance(potential, str) and (kind is None or len(listed) == 1):
            columns = (potential,)
        elif potential is not None:
            raise ModelError(
                "`potential` must name a column or, if bidders have kinds, map each kind to a "
                f"column, unlike {potential!r}."
            )
        return cls(auction, bid, kind, listed, potential=columns)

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
        kinds, mixes = known.read(frame)
        all_listed = not self.potential or not known.unlisted(frame, kinds, mixes).any()
        mixes = mixes if self.mixes is None else np.vstack([self.mixes, mixes])
        return dataclasses.replace(known, mixes=np.unique(mixes, axis=0), all_listed=all_listed)

    def read(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's kind, and the counts of its auction."""
        kinds = np.zeros(frame.n_rows, dtype=np.int64)
        if self.kind is not None:
            given = frame.categorical(self.kind)
            places = {kind: k for k, kind in enumerate(self.kinds)}
            kinds = np.array([places.get(each, -1) for each in given.categories])[given.codes]
            if (kinds < 0).any():
                (first,) = np.asarray(given)[kinds < 0][:1].tolist()
                fault = f"a bidder of the unknown kind {first!r}"
                raise self.error(frame, kinds < 0, fault, f"The kinds are {list(self.kinds)}.")
        counts = self._listed(frame, kinds)
        if self.potential:
            listed = counts
            counts = np.column_stack([frame.integer(name, 0) for name in self.potential]) * 1.0
            self.require_constant(frame, counts, self.potential, "It counts an auction's bidders.")
            if (short := (counts < listed).any(axis=1)).any():
                advice = f"{' and '.join(map(repr, self.potential))} must count those who bid too."
                raise self.error(frame, short, "more rows than potential bidders", advice)
        alone = counts.sum(axis=1) < 2
        if alone.any():
            fault = "only one potential bidder" if self.potential else "only one bid"
            advice = "A bidder with no rival has no equilibrium bid, so leave such auctions out."
            raise self.error(frame, alone, fault, advice)
        return kinds, counts

    def unlisted(self, frame: Frame, kinds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The potential bidders of each kind who have no row, shared among their auction's rows."""
        listed = self._listed(frame, kinds)
        return (counts - listed) / listed.sum(axis=1, keepdims=True)

    def require_mixes(self) -> Any:
        if self.mixes is None:
            raise ModelError(
                "An auction learns its mixes of bidders from data. To simulate, pass "
                "`covariates=`, such as the model's `lineup(mix, ...)`."
            )
        return self.mixes

    def positions(self, frame: Frame, counts: np.ndarray) -> np.ndarray:
        """Where each row of `counts` is among the mixes."""
        found = pd.MultiIndex.from_arrays(np.asarray(self.mixes).T).get_indexer(
            pd.MultiIndex.from_arrays(counts.T)
        )
        if (found < 0).any():
            fault = f"a new mix of bidders, {self.describe(counts[found < 0][0])}"
            raise self.error(frame, found < 0, fault, "The model's `performance` takes any mix.")
        return found.astype(np.int64)

    def log_bids(self, frame: Frame) -> np.ndarray:
        """NaN for a potential bidder who stayed out."""
        if not self.potential:
            return np.log(self.positive(frame, self.bid, "bid"))
        (made,), bids = np.nonzero(~frame.missing(self.bid)), np.full(frame.n_rows, np.nan)
        if not len(made):
            raise DataError(f"Column {self.bid!r} holds no bids.")
        bids[made] = self.positive(frame.take(made), self.bid, "bid")
        return np.log(bids)

    def positive(self, frame: Frame, given: str | float, noun: str) -> np.ndarray:
        """A column of sums of money, or one sum for every row."""
        sums = frame.numeric(given) if isinstance(given, str) else np.full(frame.n_rows, given)
        if (sums <= 0).any():
            fault = f"a {noun} of {sums[sums <= 0][0]:.15g}"
            raise self.error(frame, sums <= 0, fault, f"Every {noun} must be positive.")
        return sums

    def require_constant(
        self, frame: Frame, design: np.ndarray, names: Sequence[str], advice: str
    ) -> None:
        """Refuse what differs between an auction's bidders, since rivals would respond to it."""
        gaps = np.abs(design - design[first_rows(frame, self.auction)])
        for name, varies in zip(names, (gaps > 1e-9 * np.abs(design)).T, strict=True):
            if varies.any():
                raise self.error(frame, varies, f"several values of {name!r}", advice)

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

    def error(self, frame: Frame, wrong: np.ndarray, fault: str, advice: str) -> DataError:
        names = pd.unique(np.asarray(frame.categorical(self.auction))[wrong]).tolist()
        others = f" In all, {len(names):,} auctions have such a fault." if names[1:] else ""
        return DataError(
            f"Auction {names[0]!r} has {fault}: see {frame.where(wrong)}.{others} {advice}"
        )

    def _listed(self, frame: Frame, kinds: np.ndarray) -> np.ndarray:
        """For each row, how many rows of each kind its auction has."""
        auctions = frame.labels(self.auction)
        counts = np.zeros((auctions.max() + 1, len(self.labels)))
        np.add.at(counts, (auctions, kinds), 1)
        return counts[auctions]
