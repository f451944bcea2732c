"""A first-price auction with independent private values."""

import abc
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax import ContinuousModel, Formula, ModelError, Parameter
from seesjax.extend import (
    Data,
    Frame,
    Function,
    Row,
    Table,
    Theta,
    require_between,
    require_choice,
)
from seesjax.models.auctions import (
    drawing,
    implications,
    likelihood,
    misfit,
    outcomes,
    reading,
    two_step,
)
from seesjax.models.auctions.bidders import Bidders, Mix
from seesjax.models.auctions.censoring import Auctions, Censoring, Regression, censor, regress
from seesjax.models.auctions.curve import Bidding, Curve, Support
from seesjax.models.auctions.factor import KNOTS, Factor, at_nodes, log_chances
from seesjax.models.auctions.table import HIGHEST_FLOOR, LEVELS, BidTable, tabulate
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
            Half that share is censored at the other end. With `heterogeneity`, none is.
        heterogeneity: Whether a factor that bidders see, and we do not, scales all the values in
            an auction. Its median is 1, and the parameter `heterogeneity` is the standard
            deviation of its normal logarithm. With "spline", that normal bends at three knots.
        reserve: The reserve price, or in procurement the ceiling: a number or a column.
        potential: The column of the number of potential bidders, or a column for each kind by
            name. Without it, bidders know how many rivals can meet the reserve.
        rounding: The step to which bids were rounded: a number, a column, or 0 for none. By
            default it is found from the bids.
    """

    bidders: Bidders
    values_range: Support | None
    scale: Formula
    centre: Any
    """The covariates at which `support` holds."""
    censoring: Censoring | None = eqx.field(repr=False)
    winner: str = eqx.field(static=True)
    censored: float = eqx.field(static=True)
    factor: Factor | None = None
    reserve: str | float | None = eqx.field(static=True, default=None)
    rounding: str | float | None = eqx.field(static=True, default=None)
    floors: Any = eqx.field(repr=False, default=None)
    """In a counterfactual: the positions of the reserves, if any, at which to solve each mix."""
    regression: Regression | None = eqx.field(repr=False, default=None)
    auctions: Auctions | None = eqx.field(repr=False, default=None)
    within: Array | None = eqx.field(repr=False, default=None)
    """The standard deviation of log bids within an auction."""

    reads_every_group: ClassVar[bool] = True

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
        heterogeneity: bool | str = False,
        reserve: str | float | None = None,
        potential: str | Mapping[Any, str] | None = None,
        rounding: str | float | None = None,
    ) -> None:
        require_choice(winner, ("highest", "lowest"), "winner")
        require_between(censored, 0.02, 0.5, "censored", closed_below=True)
        if heterogeneity not in (True, False, "spline"):
            raise ModelError(
                f'`heterogeneity` must be True, False or "spline", not {heterogeneity!r}. Its '
                "size is a parameter, which `fixed` can hold."
            )
        if potential is not None and reserve is None:
            raise ModelError("Only a reserve keeps `potential` bidders out, so give `reserve` too.")
        if not isinstance(reserve, str | None):
            require_between(reserve := float(reserve), 0, math.inf, "reserve")
        if not isinstance(rounding, str | None):
            require_between(rounding := float(rounding), 0, math.inf, "rounding", closed_below=True)
        self.bidders = Bidders.named(auction, bid, kind, kinds, potential)
        self.scale = Formula(scale, intercept=False)
        self.winner, self.censored = winner, float(censored)
        self.reserve, self.rounding = reserve, rounding
        self.factor = Factor(KNOTS * (heterogeneity == "spline")) if heterogeneity else None
        self.centre = self.censoring = self.floors = None
        self.regression = self.auctions = self.within = None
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
        return (*self.value_parameters, *(self.factor.parameters if self.factor else ()), *slopes)

    @property
    def covariates(self) -> tuple[str, ...]:
        bidders = self.bidders
        named = (bidders.auction, bidders.kind, *bidders.potential, self.reserve, self.rounding)
        return tuple(dict.fromkeys(x for x in (*named, *self.scale.columns) if isinstance(x, str)))

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.bidders.bid,)

    @property
    def may_be_missing(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.outcomes if self.bidders.potential else ()

    @property
    def unit_column(self) -> str:  # type: ignore[override]
        return self.bidders.auction

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value, in an auction whose covariates are at `centre`."""
        low, high = sorted(np.asarray(self.range().ends).tolist())
        return low, high

    # What a fit implies. `fitted` is a `Result`, or else values of the parameters by name.

    def bids(
        self, fitted: Any, mix: Mix, values: Any = None, *, reserve: float | None = None
    ) -> pd.DataFrame:
        """The bid functions in one `mix`: `values` down the index, and each kind's bids."""
        return outcomes.bids(self, fitted, mix, values, reserve)

    def plot_bids(self, fitted: Any, mix: Mix, *, reserve: float | None = None) -> "Figure":
        """The bid functions in one `mix`, as a figure."""
        return outcomes.plot_bids(self, fitted, mix, reserve)

    def performance(self, fitted: Any, *mixes: Mix, reserve: Any = None) -> pd.DataFrame:
        """Expected revenue and inefficiency in each mix, against a second-price auction.

        A `Result` adds standard errors, and its sample's mixes are the default. There is no
        `reserve` unless you give one, or a list to compare. A mix then counts potential bidders.
        """
        return outcomes.performance(self, fitted, mixes, reserve)

    def optimal_reserve(self, fitted: Any, mix: Mix, outside: float | None = None) -> pd.DataFrame:
        """The best `reserve` for one mix of potential bidders, and what it gains over having none.

        `outside` is what an unsold object is worth to the seller, 0 by default. In procurement it
        must be given, and is what the buyer pays if nobody bids.
        """
        return outcomes.optimal_reserve(self, fitted, mix, outside)

    def values(self, fitted: Any, data: Any = None) -> pd.DataFrame:
        """Each bid's implied `value`, its `markup` as a share of the bid, and its `quantile`.

        A `Result` adds standard errors, and its own sample is the default `data`. A bid that the
        model cannot explain has no value. With a factor, a value is its mean given all the bids.
        """
        return implications.values(self, fitted, data)

    def posterior(self, fitted: Any, data: Any = None) -> pd.DataFrame:
        """The mean and the standard deviation of each auction's `factor`, given its bids.

        `stray` is the chance that the model does not explain those bids.
        """
        return implications.posterior(self, fitted, data)

    def misfit(self, fitted: Any, data: Any = None, by: Any = None) -> Table:
        """The largest gap between the distribution functions of the actual and predicted bids.

        It is given for all bids, and for each kind and number of bidders, or else for each label
        in the column or Series `by`. Other `data` than the fit's make it a test out of sample.
        """
        return misfit.table(self, fitted, data, by)

    def plot_misfit(self, fitted: Any, data: Any = None) -> "Figure":
        """The actual bids against the predicted ones, as a figure."""
        return misfit.plot(self, fitted, data)

    def two_step(self, data: Any, bandwidth: float = 1.0) -> pd.DataFrame:
        """Each bid's `value` and `markup` by Guerre, Perrigne and Vuong's kernel estimator.

        It assumes no distribution. They are NaN for a bid near either end of its mix's bids, and
        in a mix where a kind has under 30 bids. `bandwidth` multiplies Silverman's rule.
        """
        if self.bidders.potential:
            raise ModelError("The two-step estimator does not allow for `potential` bidders.")
        frame = Frame(data)
        bidders, design = self.bidders.bind(frame), self.scale.bind(frame).matrix(frame)
        return two_step.invert_bids(frame, bidders, design, self.sign, bandwidth)

    def lineup(self, *mixes: Mix) -> pd.DataFrame:
        """An auction for each mix, with no bids yet: the `covariates` of a simulation."""
        counts, bidders = self.bidders.counts(mixes).astype(int), self.bidders
        auctions, kinds = np.divmod(
            np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1]
        )
        frame = pd.DataFrame({bidders.auction: auctions})
        if bidders.kind is not None:
            frame[bidders.kind] = [bidders.labels[k] for k in kinds]
        return frame.assign(**dict(zip(bidders.potential, counts[auctions].T, strict=False)))

    # The economics

    def domain(self) -> tuple[float, float]:
        return 0.0, 1.0

    def state(self, row: Row) -> Array:
        """A bid's place on the curve depends on θ, so the middle stands for every row."""
        return jnp.full(1, 0.5)

    def groups(self) -> Data:
        mixes, floors = self.bidders.require_mixes(), self._floors()
        if floors is None:
            return {"counts": mixes}
        return {"counts": mixes.repeat(len(floors), axis=0), "floor": jnp.tile(floors, len(mixes))}

    def group(self, row: Row) -> Array:
        floors = self._floors()
        return row["mix"] if floors is None else row["mix"] * len(floors) + row.get("level", 0)

    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        return self.curve(p, theta).residual(state[0])

    def guess(self, theta: Theta, state: Array, group: Row) -> Array:  # type: ignore[override]
        return self.bidding(theta, **group).symmetric(state[0])

    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        """With a factor, a term for each node of its quadrature."""
        if self.factor is not None:
            assert self.auctions is not None
            return at_nodes(self, self.table(p, theta), theta, row, self.auctions.at(row))[1]
        if self.reserve is None and "step" not in row:
            return likelihood.of_exact_bid(self, p, theta, row)
        return likelihood.of_bid(self, self.table(p, theta), theta, row)

    def score_unit(self, total: Array, theta: Theta, row: Row) -> Array:
        """Auctions without a bid are seldom recorded, so the likelihood is that given a sale."""
        if self.auctions is None:
            return total
        if self.factor is not None:
            total = jnp.logaddexp(*log_chances(self, total, theta, row))
        else:
            total -= jnp.log(
                likelihood.chance_of_sale(self, theta, row, self.log_scale(theta, row))
            )
        return jnp.where(self.auctions.at(row).bids > 0, total, 0.0)

    def defines(self, method: str) -> bool:
        by_auction = self.factor is not None or bool(self.bidders.potential)
        return super().defines(method) and (method != "score_unit" or by_auction)

    def calibrate(self, data: Data, weights: Array) -> Self:
        # Any thresholds give a valid likelihood, so their noise adds none to the estimate.
        data, weights = lax.stop_gradient((data, weights))
        of_bids, shape = weights * data.get("made", 1.0), self.bidders.mixes.shape
        found: dict[str, Any] = {"regression": regress(data, of_bids, shape)}
        if self.defines("score_unit"):
            auctions = Auctions.of(data, self.sign)
            found |= {"auctions": auctions, "within": auctions.spread(weights)}
        if self.factor is None:
            low, high = (self.censored / 2, self.censored)[:: self.sign]
            slopes = found["regression"].slopes
            found["censoring"] = censor(data, of_bids, slopes, shape[0], (low, high))
        return self.having(**found)

    def curve(self, p: Function, theta: Theta) -> Curve:
        """The equilibrium of one mix."""
        return Curve(self.bidding(theta, **p.group), p)

    def bidding(self, theta: Theta, counts: Array, floor: Array | None = None) -> Bidding:
        """One mix's distributions of values, under a reserve at the position `floor`."""

        def cdf(values: Array) -> Array:
            chances = jnp.asarray(self.cdf(values, theta))
            if chances.shape != values.shape:
                raise ModelError(
                    f"{type(self).__name__}.cdf must return a number for each of its "
                    f"{len(values)} kind(s) of bidder, but returned shape {chances.shape}."
                )
            return chances

        mix, potential = Bidding.of(counts, self.range(), cdf), bool(self.bidders.potential)
        return (
            mix if floor is None else mix.with_reserve(floor, potential or self.floors is not None)
        )

    def in_every_group(self, function: Callable[[Curve], Any], p: Function, theta: Theta) -> Any:
        """`function(curve)` by mix, and then by level of the reserve if there is one."""

        def of(**group: Array) -> Any:
            return function(self.curve(p.of(group), theta))

        mixes, floors = jnp.arange(len(self.bidders.mixes)), self._floors()
        if floors is None:
            return jax.vmap(of)(mix=mixes)
        levels = jnp.arange(len(floors))
        return jax.vmap(lambda mix: jax.vmap(lambda level: of(mix=mix, level=level))(levels))(mixes)

    def table(self, p: Function, theta: Theta) -> BidTable:
        """The distribution of bids. It is the same for every row, and so is worked out once."""
        parts = self.in_every_group(tabulate, p, theta)
        cdfs, ranges = (x[:, None] for x in parts) if self.reserve is None else parts
        return BidTable.of(cdfs, ranges, self.range(), bool(self.bidders.potential))

    def floor(self, row: Row, log_scale: Array) -> Array | None:
        """The position of this row's reserve among values that have this scale."""
        if self.reserve is None:
            return None
        return jnp.clip(self.range().position(row["log_reserve"] - log_scale), 0, HIGHEST_FLOOR)

    def log_scale(self, theta: Theta, row: Row) -> Array:
        """The logarithm of what multiplies the values and bids in this row's auction."""
        return row["scale"] @ theta["scale"] if self.scale.names else jnp.zeros(())

    # Simulation and prediction

    def draw_outcomes(self, key: Array, p: Function, theta: Theta, data: Data) -> Data:
        return drawing.draw_bids(self, key, p, theta, data)

    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        return outcomes.predict(self, p, theta, row)

    def notes_on(self, result: Any) -> Iterator[str]:
        return misfit.notes(self, result)

    # Hints to the solver

    def sieve(self) -> Sieve:
        return Chebyshev(24, roughness=0.0)

    def start(self, data: Data, weights: Array) -> Array:
        assert self.regression is not None
        start, (slopes, _, spread) = super().start(data, weights), self.regression
        if self.factor is not None and self.within is not None:
            between = jnp.sqrt(jnp.maximum(spread**2 - self.within**2, spread**2 / 9))
            start = start.at[self.names.index("heterogeneity")].set(between)
        return jnp.concatenate([start[: len(start) - len(slopes)], slopes])

    # Reading data

    def drop_missing(self, frame: Frame, columns: Sequence[str]) -> Frame:
        """Without one of its bids, an auction would seem to have had fewer bidders."""
        return frame.drop_missing(columns, whole=self.unit_column)

    def bind(self, frame: Frame) -> Self:
        model = super().bind(frame)
        return model.with_bidders(self.bidders.bind(frame))

    def encode_covariates(self, frame: Frame) -> Data:
        return reading.covariates(self, frame)

    def encode_outcomes(self, frame: Frame) -> Data:
        return reading.outcomes(self, frame)

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        bids = np.exp(data["log_bid"])
        if self.rounding:
            # The logarithm has spoilt the last digit of a round number.
            bids = np.array([float(f"{bid:.13g}") for bid in bids])
        return {self.bidders.bid: np.where(data.get("made", 1) > 0, bids, np.nan)}

    def check(self, data: Data, free: np.ndarray) -> None:
        reading.check(self, data, free)

    def having(self, **fields: Any) -> Self:
        """This model with other values in these fields."""
        return eqx.tree_at(
            lambda model: [getattr(model, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda x: x is None,
        )

    def with_bidders(self, bidders: Bidders) -> Self:
        """This model for other auctions, without what it learnt from the bids of the last."""
        learnt = dict.fromkeys(("censoring", "regression", "auctions", "within"))
        return self.having(bidders=bidders, **learnt)

    @property
    def sign(self) -> int:
        """1 if the highest bid wins, and -1 if the lowest."""
        return 1 if self.winner == "highest" else -1

    def range(self) -> Support:
        """The support, from the value that never wins to the one that always does."""
        if self.values_range is None:
            raise ModelError(
                f"This {type(self).__name__} has no `support`. Give it one, or if a fit chose one "
                "from the data, use that fit's `result.model`."
            )
        return self.values_range

    def _floors(self) -> Any:
        """The positions of the reserves at which each mix is solved."""
        if self.floors is not None:
            return self.floors if len(self.floors) else None
        if self.reserve is None:
            return None
        if isinstance(self.reserve, str) or self.scale.names or self.factor is not None:
            return LEVELS
        return jnp.clip(self.range().position(jnp.log(jnp.full(1, self.reserve))), 0, HIGHEST_FLOOR)

    def _checked(self, support: Any) -> Support:
        ends = np.asarray(support, dtype=float)
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] < math.inf:
            raise ModelError(
                f"`support` must be a finite pair with 0 ≤ lowest < highest, not {support!r}."
            )
        return Support(*ends[:: self.sign])
