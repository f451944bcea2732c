"""A first-price auction with independent private values."""

import abc
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import ContinuousModel, DataError, Formula, ModelError, Parameter
from seesjax.extend import (
    Data,
    Frame,
    Function,
    Row,
    Theta,
    require_between,
    require_choice,
    require_full_rank,
)
from seesjax.models.auctions import implications, two_step
from seesjax.models.auctions.bidders import Bidders, Mix
from seesjax.models.auctions.curve import Bidding, Curve, Support, invert, with_slope
from seesjax.models.auctions.likelihood import Censoring, censor, log_chance
from seesjax.sieves import Chebyshev, Sieve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FirstPriceAuction(ContinuousModel):
    """Sealed bids by risk-neutral bidders, who know their own values and their rivals' kinds.

    A subclass lists its `value_parameters` and writes `cdf`. The data have a row for each bid, and
    each mix of bidders has its own equilibrium.

    Args:
        auction: The column that names each bid's auction.
        bid: The column of bids.
        kind: The column of the bidders' kinds. Without it and `kinds`, all are alike.
        kinds: The kinds, in order. By default, those in the data.
        support: The lowest and the highest value, where every term of `scale` is 0.
        winner: "highest", or "lowest" for procurement, where a bidder's value is its cost.
        scale: A formula of the auction's covariates x, which multiply values by exp(x·`scale`).
        censored: The share of each mix's bids, at the winning end, that count only as being there.
            Half that share is censored at the other end.
    """

    bidders: Bidders
    values_range: Support | None
    scale: Formula
    centre: Any
    """The covariates at which `support` holds."""
    censoring: Censoring | None = eqx.field(repr=False)
    winner: str = eqx.field(static=True)
    censored: float = eqx.field(static=True)

    def __init__(
        self,
        auction: str = "auction",
        bid: str = "bid",
        kind: str | None = None,
        kinds: Sequence[Any] | None = None,
        support: tuple[float, float] | None = None,
        *,
        winner: str = "highest",
        scale: str = "",
        censored: float = 0.1,
    ) -> None:
        require_choice(winner, ("highest", "lowest"), "winner")
        require_between(censored, 0.02, 0.5, "censored", closed_below=True)
        listed = () if kinds is None else tuple(pd.Index(list(kinds), dtype=object))
        if isinstance(kinds, str) or len(set(map(str, listed))) < len(listed):
            raise ModelError(f"`kinds` must list each kind of bidder once, not be {kinds!r}.")
        kind = "kind" if kind is None and len(listed) > 1 else kind
        self.bidders, self.scale = (
            Bidders(auction, bid, kind, listed),
            Formula(scale, intercept=False),
        )
        self.winner, self.censored, self.centre, self.censoring = (
            winner,
            float(censored),
            None,
            None,
        )
        self.values_range = None if support is None else self._checked(support)
        if bid in self.covariates:
            raise ModelError(f"{bid!r} holds the bids, so it can have no other use.")

    if TYPE_CHECKING:

        @property
        def value_parameters(self) -> tuple[Parameter, ...]: ...
    else:
        value_parameters: eqx.AbstractVar[tuple[Parameter, ...]]

    @abc.abstractmethod
    def cdf(self, values: Array, theta: Theta) -> Array:
        """Each kind's distribution function at its own element of `values`.

        It is truncated to the support for you. Its density must be positive inside that.
        """

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        slopes = (Parameter("scale", elements="scale"),) if self.scale.names else ()
        return (*self.value_parameters, *slopes)

    @property
    def covariates(self) -> tuple[str, ...]:
        kind = () if self.bidders.kind is None else (self.bidders.kind,)
        return (self.bidders.auction, *kind, *self.scale.columns)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.bidders.bid,)

    @property
    def unit_column(self) -> str:  # type: ignore[override]
        return self.bidders.auction

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value, in an auction whose covariates are at `centre`."""
        low, high = sorted(np.asarray(self._range().ends).tolist())
        return low, high

    # What a fit implies. `fitted` is a `Result`, or else values of the parameters by name.

    def bids(self, fitted: Any, mix: Mix, values: Any = None) -> pd.DataFrame:
        """The bid functions in one `mix`: `values` down the index, and each kind's bids."""
        return implications.bids(self, fitted, mix, values)

    def plot_bids(self, fitted: Any, mix: Mix) -> "Figure":
        """The bid functions in one `mix`, as a figure."""
        return implications.plot_bids(self, fitted, mix)

    def values(self, fitted: Any, data: Any = None) -> pd.DataFrame:
        """Each bid's implied `value`, its `markup` as a share of the bid, and its `quantile`.

        A `Result` adds standard errors, and its own sample is the default `data`. A bid outside
        the equilibrium's range has no value, and a quantile of 0 or 1.
        """
        return implications.values(self, fitted, data)

    def performance(self, fitted: Any, *mixes: Mix) -> pd.DataFrame:
        """Expected revenue and inefficiency in each mix, against a second-price auction.

        A `Result` adds standard errors, and its sample's mixes are the default.
        """
        return implications.performance(self, fitted, mixes)

    def two_step(self, data: Any, bandwidth: float = 1.0) -> pd.DataFrame:
        """Each bid's `value` and `markup` by Guerre, Perrigne and Vuong's kernel estimator.

        It assumes no distribution. They are NaN for a bid near either end of its mix's bids, and
        in a mix where a kind has under 30 bids. `bandwidth` multiplies Silverman's rule.
        """
        frame = Frame(data)
        bidders, design = self.bidders.bind(frame), self.scale.bind(frame).matrix(frame)
        return two_step.invert_bids(frame, bidders, design, self._sign, bandwidth)

    def lineup(self, *mixes: Mix) -> pd.DataFrame:
        """An auction for each mix, with no bids yet: the `covariates` of a simulation."""
        counts, bidders = self.bidders.counts(mixes).astype(int), self.bidders
        auctions, kinds = np.divmod(
            np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1]
        )
        frame = pd.DataFrame({bidders.auction: auctions})
        if bidders.kind is not None:
            frame[bidders.kind] = [bidders.labels[k] for k in kinds]
        return frame

    # The economics

    def domain(self) -> tuple[float, float]:
        return 0.0, 1.0

    def state(self, row: Row) -> Array:
        """A bid's place on the curve depends on θ, so the middle stands for every row."""
        return jnp.full(1, 0.5)

    def groups(self) -> Data:
        if self.bidders.mixes is None:
            raise ModelError(
                "An auction learns its mixes of bidders from data. To simulate, pass "
                "`covariates=`, such as the model's `lineup(mix, ...)`."
            )
        return {"counts": self.bidders.mixes}

    def group(self, row: Row) -> Array:
        return row["mix"]

    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        return self.curve(p, theta).residual(state[0])

    def guess(self, theta: Theta, state: Array, group: Row) -> Array:  # type: ignore[override]
        return self._bidding(theta, group).symmetric(state[0])

    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        assert self.censoring is not None
        log_bid, side = self.censoring.apply(row)
        position, slope = with_slope(self._range().position, log_bid - self.log_scale(theta, row))
        curve = self.curve(p, theta)
        chance = log_chance(curve, row["kind"], position, self._sign * side)
        return chance + jnp.where(side == 0, jnp.log(jnp.abs(slope)) - log_bid, 0.0)

    def calibrate(self, data: Data, weights: Array) -> Self:
        shares = (self.censored / 2, self.censored)[:: self._sign]
        found = censor(data, weights, self.bidders.mixes.shape, (shares[0], shares[1]))
        return self.having(censoring=found)

    def curve(self, p: Function, theta: Theta) -> Curve:
        """The equilibrium of one mix."""
        return Curve(self._bidding(theta, p.group), p)

    def log_scale(self, theta: Theta, row: Row) -> Array:
        """The logarithm of what multiplies the values and bids in this row's auction."""
        return row["scale"] @ theta["scale"] if self.scale.names else jnp.zeros(())

    # Simulation and prediction

    def draw_outcomes(self, key: Array, p: Function, theta: Theta, data: Data) -> Data:
        def log_bid(row: Row, rank: Array) -> Array:
            curve = self.curve(p.of(row), theta)
            t = invert(lambda t: curve.at(t).ranks[row["kind"]], rank)
            return jnp.log(self._range().value(curve.bid(t))) + self.log_scale(theta, row)

        return {"log_bid": jax.vmap(log_bid)(data, jax.random.uniform(key, data["mix"].shape))}

    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        # Worked out for every mix, since that does not depend on the row and so is done once.
        every, scale = (
            implications.expectations(self, theta, p),
            jnp.exp(self.log_scale(theta, row)),
        )
        own = {name: by_mix[row["mix"]] for name, by_mix in every.items()}
        return {name: x if name in implications.SHARES else scale * x for name, x in own.items()}

    # Hints to the solver

    def sieve(self) -> Sieve:
        return Chebyshev(24, roughness=0.0)

    def start(self, data: Data, weights: Array) -> Array:
        assert self.censoring is not None
        start, slopes = super().start(data, weights), self.censoring.slopes
        return jnp.concatenate([start[: len(start) - len(slopes)], slopes])

    # Reading data

    def drop_missing(self, frame: Frame, columns: Sequence[str]) -> Frame:
        """Without one of its bids, an auction would seem to have had fewer bidders."""
        return frame.drop_missing(columns, whole=self.unit_column)

    def bind(self, frame: Frame) -> Self:
        model = super().bind(frame)
        return model.having(bidders=self.bidders.bind(frame), censoring=None)

    def encode_covariates(self, frame: Frame) -> Data:
        kinds, counts = self.bidders.read(frame)
        design = self.scale.matrix(frame)
        self.bidders.require_constant(frame, design, self.scale.names)
        design = design if self.centre is None else design - self.centre
        return {"mix": self.bidders.positions(frame, counts), "kind": kinds, "scale": design}

    def encode_outcomes(self, frame: Frame) -> Data:
        return {"log_bid": self.bidders.log_bids(frame)}

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        return {self.bidders.bid: np.exp(data["log_bid"])}

    def check(self, data: Data, free: np.ndarray) -> None:
        (low, high), bids, design = self.support, np.exp(data["log_bid"]), data["scale"]
        outside = np.mean((bids < low) | (bids > high))
        if not design.size and outside > self.censored:
            raise DataError(
                f"{outside:.0%} of the bids lie outside the support, {low:.6g} to {high:.6g}, "
                f"where no bidder would bid. They run from {bids.min():.6g} to {bids.max():.6g}."
            )
        if np.ptp(bids) == 0:
            raise DataError(f"Every bid is {bids[0]:.15g}, so the bids say nothing of the values.")
        estimated = free[len(free) - design.shape[1] :]
        if estimated.any():
            names = [name for name, each in zip(self.scale.names, estimated, strict=True) if each]
            columns = np.column_stack([np.ones(len(bids)), design[:, estimated]])
            require_full_rank(columns, ["the level of the values", *names])

    def having(self, **fields: Any) -> Self:
        """This model with other values in these fields."""
        return eqx.tree_at(
            lambda model: [getattr(model, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda x: x is None,
        )

    @property
    def _sign(self) -> int:
        return 1 if self.winner == "highest" else -1

    def _bidding(self, theta: Theta, group: Row) -> Bidding:
        def cdf(values: Array) -> Array:
            chances = jnp.asarray(self.cdf(values, theta))
            if chances.shape != values.shape:
                raise ModelError(
                    f"{type(self).__name__}.cdf must return a number for each of its "
                    f"{len(values)} kind(s) of bidder, but returned shape {chances.shape}."
                )
            return chances

        return Bidding.of(group["counts"], self._range(), cdf)

    def _range(self) -> Support:
        if self.values_range is None:
            raise ModelError(
                f"This {type(self).__name__} has no `support`. Give it one, or if a fit chose one "
                "from the data, use that fit's `result.model`."
            )
        return self.values_range

    def _checked(self, support: Any) -> Support:
        ends = np.asarray(support, dtype=float)
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] < math.inf:
            raise ModelError(
                f"`support` must be a finite pair with 0 ≤ lowest < highest, not {support!r}."
            )
        return Support(*ends[:: self._sign])
