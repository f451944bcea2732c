"""A factor that scales every value in an auction. Bidders see it, and we integrate it out.

It scales the bids too, so one equilibrium serves all its values (Krasnokutskaya, 2011). The
integral runs only over the factors at which all of an auction's bids are possible. So it is smooth
in θ, and no bid need be censored.
"""

import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from seesjax import Parameter
from seesjax.extend import Row, Theta
from seesjax.models.auctions.censoring import SOFT_EDGE, Auctions
from seesjax.models.auctions.curve import invert, with_slope
from seesjax.models.auctions.likelihood import chance_of_sale, rounding_interval, with_entry
from seesjax.models.auctions.shape import bend_parameters, normal_score
from seesjax.models.auctions.table import BidTable, Offers

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

STRAYS = 1e-3
"""The prior chance that an auction's bids come from outside the model, as misprinted ones do."""
KNOTS = (-1.5, 0.0, 1.5)
_LEAST_SPREAD = 0.002
_NODES, _NODES_WITH_RESERVE, _NODES_FOR_A_SALE = 16, 32, 48
# The nodes lie mostly within this many standard deviations of a normal guess at the posterior.
_WINDOW = 3.0
_BISECTIONS = 16


class Factor(eqx.Module):
    """The distribution of the log factor: normal, and then bent at any `knots`."""

    knots: tuple[float, ...] = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        spread = Parameter("heterogeneity", 0.2, lower=_LEAST_SPREAD)
        return spread, *bend_parameters("factor:", self.knots)

    def log_density(self, theta: Theta, log_factor: Array) -> Array:
        score, slope = with_slope(lambda x: self._score(theta, x), log_factor)
        return jnp.log(slope / math.sqrt(2 * math.pi)) - score**2 / 2

    def grid(self, theta: Theta, count: int) -> tuple[Array, Array]:
        """Log factors that cover the distribution, and their chances."""
        places, gaps = with_slope(lambda t: self._place(theta, t), jnp.linspace(0, 1, count))
        return places, jax.nn.softmax(self.log_density(theta, places) + jnp.log(gaps))

    def draw(self, theta: Theta, normal: Array) -> Array:
        """The log factor that has the same rank as this standard normal."""
        if not self.knots:
            return theta["heterogeneity"] * normal
        t = invert(lambda t: self._score(theta, self._place(theta, t)), normal)
        return self._place(theta, t)

    def _score(self, theta: Theta, log_factor: Array) -> Array:
        bends = theta[[each.name for each in self.parameters[1:]]]
        return normal_score(log_factor / theta["heterogeneity"], self.knots, bends)

    def _place(self, theta: Theta, t: Array) -> Array:
        return 1.5 * theta["heterogeneity"] * jnp.sinh((4.0 if self.knots else 2.1) * (2 * t - 1))


def at_nodes(
    model: "Auction", table: BidTable, theta: Theta, row: Row, auction: Auctions
) -> tuple[Array, Array]:
    """The log factors at which this row's auction is scored, and the row's term at each.

    The terms of an auction's rows add up to the logarithm of a node's part of the integral. One
    more term, the last, does the same for the chance of these bids as strays.
    """
    assert model.factor is not None
    shift, sign = model.log_scale(theta, row), model.sign
    offers = table.at(row["mix"], model.floor(row, shift))
    variance, gap = offers.variance, auction.mean - shift - offers.mean
    if model.reserve is not None:
        # A reserve squeezes the bids, so their mean says less of the factor than it seems to.
        variance = 2 * table.at(row["mix"], jnp.zeros(())).variance
    prior, noise = theta["heterogeneity"] ** 2, variance / jnp.maximum(auction.bids, 1)
    centre = jnp.where(auction.bids > 0, gap * prior / (prior + noise), 0.0)
    reach = _WINDOW * jnp.sqrt(prior * noise / (prior + noise))
    # Gauss–Legendre in x/√(1 + x²), which brings the whole line into (−1, 1).
    limits = (_limits(model, table, row, auction, offers, shift) - centre) / reach
    start, end = jnp.unstack(limits * lax.rsqrt(1 + limits**2))
    possible = sign * (end - start) > 1e-13
    length = jnp.where(possible, sign * (end - start), 1e-13)
    count = _NODES if model.reserve is None else _NODES_WITH_RESERVE
    places, weights = np.polynomial.legendre.leggauss(count)
    x = start + sign * length * (places + 1) / 2
    stretch = lax.rsqrt(jnp.maximum(1 - x**2, 1e-14))
    log_factors = centre + reach * x * stretch
    masses = jnp.log(reach * length * weights / 2 * stretch**3) - jnp.where(possible, 0.0, 1e4)
    masses += model.factor.log_density(theta, log_factors)
    terms = jax.vmap(lambda u: given_factor(model, table, theta, row, shift + u))(log_factors)
    stray = _as_strays(auction, gap, variance, prior + noise)
    return log_factors, jnp.append(terms + masses / auction.rows, stray / auction.rows)


def given_factor(model: "Auction", table: BidTable, theta: Theta, row: Row, shift: Array) -> Array:
    """A row's log-likelihood if its auction's log scale, factor included, is `shift`."""
    floor, log_bid = model.floor(row, shift), row["log_bid"] - shift
    offers = table.at(row["mix"], floor)
    if "step" in row:
        low, high = ranks_of_interval(model, offers, row, shift)
        log_density = jnp.log(jnp.maximum(high - low, 1e-30) / row["step"])
    else:
        density = offers.density(row["kind"], offers.share(log_bid))
        log_density = jnp.log(density) + (jnp.log(offers.stretch(log_bid)) - row["log_bid"])
    return with_entry(model, theta, row, floor, log_density)


def ranks_of_interval(
    model: "Auction", offers: Offers, row: Row, shift: Array
) -> tuple[Array, Array]:
    """The ranks of the two ends of what is rounded to this bid.

    The corners of the distribution function are rounded off, or they would put kinks into ℓ.
    """
    shares = offers.share(rounding_interval(row, model.sign) - shift)
    soft = SOFT_EDGE * (shares[1] - shares[0])

    def beyond(x: Array) -> Array:
        return jnp.where(x > soft, x, jnp.maximum(x + soft, 0.0) ** 2 / (4 * soft))

    shares = shares - beyond(shares - 1) + (beyond(-shares) if model.reserve is None else 0.0)
    low, high = jnp.unstack(jax.vmap(offers.cdf, (None, 0))(row["kind"], shares))
    return low, high


def log_chances(model: "Auction", totals: Array, theta: Theta, row: Row) -> tuple[Array, Array]:
    """The log chances of an auction's bids, as the model's and as strays, from its summed terms."""
    assert model.factor is not None
    own, stray = logsumexp(totals[:-1]), totals[-1]
    if model.bidders.potential:
        places, chances = model.factor.grid(theta, _NODES_FOR_A_SALE)
        shifts = model.log_scale(theta, row) + places
        own -= jnp.log(chances @ jax.vmap(lambda x: chance_of_sale(model, theta, row, x))(shifts))
        stray -= math.log(2) * jnp.asarray(model.bidders.mixes)[row["mix"]].sum()
    return own + math.log1p(-STRAYS), stray + math.log(STRAYS)


def _as_strays(auction: Auctions, gap: Array, within: Array, of_mean: Array) -> Array:
    """Log bids are Student's t, with two degrees of freedom, about a mean that is Cauchy."""
    bids = jnp.maximum(auction.bids, 1)
    constant = gammaln((bids + 1) / 2) - (bids + 1) / 2 * math.log(math.pi) - jnp.log(bids) / 2
    apart = (bids - 1) * jnp.log(2 * within) + (bids + 1) * jnp.log1p(
        auction.squares / (2 * within)
    )
    together = jnp.log(of_mean) + 2 * jnp.log1p(gap**2 / of_mean)
    return constant - (apart + together) / 2 - bids * auction.mean


def _limits(
    model: "Auction", table: BidTable, row: Row, auction: Auctions, offers: Offers, shift: Array
) -> Array:
    """The log factors at which the best bid is the top one, and the worst bid the lowest value."""
    best, support = auction.best - shift, table.support
    last = auction.worst - shift - support.log_value(0.0)
    if model.reserve is None:
        return jnp.stack([best - offers.log_bid(1.0), last])

    # The top bid moves with the factor, since the reserve does not.
    def excess(u: Array) -> Array:
        return table.at(row["mix"], model.floor(row, shift + u)).share(best - u) - 1

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return lax.stop_gradient(jnp.where(np.arange(2) == (excess(middle) < 0), middle, ends))

    ends = lax.stop_gradient(best - support.log_value(jnp.array([1.0, 0.0])))
    first = lax.fori_loop(0, _BISECTIONS, halve, ends).mean()
    # Two of Newton's steps carry the first and the second derivative.
    for _ in range(2):
        value, slope = with_slope(excess, first)
        slope = -model.sign * jnp.maximum(-model.sign * slope, 1e-6)
        first = first - jnp.clip(value / slope, -0.01, 0.01)
    return jnp.stack([first, last])
