"""First-price auctions whose log values are normal, or a rising function of a normal."""

import itertools
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax import DataError, ModelError, Parameter
from seesjax.extend import Data, Frame, Theta
from seesjax.models.auctions.first_price import FirstPriceAuction
from seesjax.models.auctions.shape import bend_parameters, normal_score
from seesjax.models.auctions.two_step import homogenised

# Rough figures, in standard deviations of log values: the spread of log bids, and the shading.
_SPREAD, _SHADING = 0.72, 0.45
_HALF_SUPPORT = 4.0
# As a multiple of the distance from the middle that only 1% of bids exceed.
_REACH = 1.8
_LEAST_SIGMA = 1e-4


class BentNormalAuction(FirstPriceAuction):
    """Each kind's log value has a median `mu` and a spread `sigma`. All bend alike at `knots`."""

    if TYPE_CHECKING:

        @property
        def knots(self) -> tuple[float, ...]: ...

        # equinox hands down the base's arguments, and a type checker would take its fields.
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...
    else:
        knots: eqx.AbstractVar[tuple[float, ...]]

    def __check_init__(self) -> None:
        if self.values_range is not None and not self.values_range.geometric:
            raise ModelError("Lognormal values are positive, so `support` must begin above 0.")

    @property
    def value_parameters(self) -> tuple[Parameter, ...]:
        by_kind = (
            (Parameter(f"{kind}mu"), Parameter(f"{kind}sigma", 0.3, lower=_LEAST_SIGMA))
            for kind in [f"{kind}:" for kind in self.bidders.kinds] or [""]
        )
        return *itertools.chain(*by_kind), *bend_parameters("", self.knots)

    def cdf(self, values: Array, theta: Theta) -> Array:
        count = 2 * len(values)
        mu, sigma = theta.vector[:count].reshape(-1, 2).T
        bends = theta.vector[count : count + len(self.knots)]
        mu = mu if self.centre is None else mu + self.centre @ theta["scale"]
        z = normal_score((jnp.log(values) - mu) / sigma, self.knots, bends)
        # A constant is lost in truncation. This one keeps the digits in the tail that never wins.
        return self.sign * _normal(self.sign * z)

    def start(self, data: Data, weights: Array) -> Array:
        """Every kind alike, since the guess of the equilibrium is then exact."""
        assert self.regression is not None
        (slopes, location, spread), rough = self.regression, (_SPREAD, _SHADING)
        if self.bidders.potential:
            potential = data["unlisted"].sum(axis=1) + 1
            share = (weights @ data["made"]) / (weights @ potential)
            bidders = jnp.asarray(self.bidders.mixes).sum(axis=1)[data["mix"]]
            rough = _under_reserve(share, jnp.average(bidders, weights=weights))
        sigma = (spread if self.within is None else self.within) / rough[0]
        mu = location + self.sign * rough[1] * sigma
        mu = mu if self.centre is None else mu - self.centre @ slopes
        own = jnp.tile(jnp.stack([mu, sigma]), len(self.bidders.labels))
        return jnp.concatenate([own, super().start(data, weights)[len(own) :]])

    def bind(self, frame: Frame) -> Self:
        model = super().bind(frame)
        if self.values_range is not None or self.bidders.bid not in frame:
            return model
        bidders, design = model.bidders, model.scale.matrix(frame)
        made = np.isfinite(log_bids := bidders.log_bids(frame))
        residuals, rough = homogenised(log_bids[made], design[made]), (_SPREAD, _SHADING)
        auctions = frame.labels(bidders.auction)
        spread, reach = _spread(residuals), 0.0
        if model.defines("score_unit"):
            gaps = _within(residuals, auctions[made])
            spread = _spread(gaps)
            # A factor's likelihood censors nothing, so the support must leave room for long tails.
            reach = _REACH * np.quantile(np.abs(gaps), 0.99)
        elif self.knots:
            reach = _REACH * np.quantile(np.abs(residuals - np.median(residuals)), 0.99)
        if bidders.potential:
            counts = bidders.read(frame)[1].sum(axis=1)
            share = made.sum() / np.sum(counts / np.bincount(auctions)[auctions])
            rough = jax.device_get(_under_reserve(share, counts.mean()))
        if (sigma := spread / rough[0]) < _LEAST_SIGMA:
            raise DataError("Nearly all the bids are equal, so they say nothing of the values.")
        half = max(_HALF_SUPPORT, reach / sigma)
        ends = np.median(residuals) + sigma * (self.sign * rough[1] + np.array([-half, half]))
        centre = design[made].mean(axis=0) if design.size else None
        return model.having(values_range=self._checked(np.exp(ends)), centre=centre)

    def check(self, data: Data, free: np.ndarray) -> None:
        super().check(data, free)
        bidding = data["kind"][data.get("made", np.ones(len(data["kind"]))) > 0]
        for k, kind in enumerate(self.bidders.labels):
            if free[2 * k : 2 * k + 2].any() and k not in bidding:
                raise DataError(f"No bidder is of the kind {kind!r}. Leave it out of `kinds`.")


@final
class LogNormalAuction(BentNormalAuction):
    """Each kind's log value is normal with its own `mu` and `sigma`, truncated to `support`.

    The arguments are those of `FirstPriceAuction`. The parameters are `<kind>:mu` and
    `<kind>:sigma`, or `mu` and `sigma` if there are no kinds, then any `heterogeneity`, and then
    `scale:<term>`.

    Without a `support`, a fit takes about four standard deviations either side of the median
    value, in an auction with the sample's average covariates. It is `result.model.support`.
    """

    knots: ClassVar[tuple[float, ...]] = ()

    if TYPE_CHECKING:

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...


def _spread(residuals: np.ndarray) -> float:
    """The standard deviation, if they are normal between their outer deciles."""
    low, high = np.quantile(residuals, [0.1, 0.9])
    return (high - low) / 2.563


def _within(residuals: np.ndarray, auctions: np.ndarray) -> np.ndarray:
    """Each bid's gap from its auction's mean, scaled to vary as much as a bid does."""
    grouped = pd.Series(residuals).groupby(auctions)
    sizes = grouped.transform("size").to_numpy()
    if (sizes < 2).all():
        raise DataError("No auction has two bids, so they do not show how far bidders differ.")
    gaps = residuals - grouped.transform("mean").to_numpy()
    return gaps[sizes > 1] / np.sqrt(1 - 1 / sizes[sizes > 1])


@jax.jit
def _under_reserve(share: Array, bidders: Array) -> tuple[Array, Array]:
    """The spread and the shading of bids, where this `share` of standard normal values bid."""
    ranks = 1 - jnp.minimum(share, 0.999) * (1 - (np.arange(200) + 0.5) / 200)
    values, winning = jax.scipy.special.ndtri(ranks), ranks ** (bidders - 1)
    margins = jnp.cumsum(jnp.diff(values) * (winning[1:] + winning[:-1]) / 2) / winning[1:]
    bids = values[1:] - margins
    return bids.std(), -bids.mean()


@jax.custom_jvp
def _normal(z: Array) -> Array:
    """Φ. It is stored, since XLA would copy its long polynomial into every derivative's kernel."""
    return lax.optimization_barrier(lax.erfc(-z * math.sqrt(0.5)) / 2)


_normal.defjvps(lambda change, _, z: change * (jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)))
