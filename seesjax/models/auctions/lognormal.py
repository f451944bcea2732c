"""The first-price auction with lognormal values."""

import math
from typing import TYPE_CHECKING, Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax import DataError, ModelError, Parameter
from seesjax.extend import Data, Frame, Theta
from seesjax.models.auctions.first_price import FirstPriceAuction
from seesjax.models.auctions.two_step import homogenised

# Rough figures, in standard deviations of log values: the spread of log bids, and the shading.
_SPREAD, _SHADING = 0.72, 0.45
_HALF_SUPPORT = 4.0
_LEAST_SIGMA = 1e-4


@final
class LogNormalAuction(FirstPriceAuction):
    """Each kind's log value is normal with its own `mu` and `sigma`, truncated to `support`.

    The arguments are those of `FirstPriceAuction`. The parameters are `<kind>:mu` and
    `<kind>:sigma`, or `mu` and `sigma` if there are no kinds, and then `scale:<term>`.

    Without a `support`, a fit takes about four standard deviations either side of the median
    value, in an auction with the sample's average covariates. It is `result.model.support`.
    """

    if TYPE_CHECKING:
        # equinox hands down the base's arguments, and a type checker would take its fields.
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def __check_init__(self) -> None:
        if self.values_range is not None and not self.values_range.geometric:
            raise ModelError("Lognormal values are positive, so `support` must begin above 0.")

    @property
    def value_parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            parameter
            for mu, sigma in zip(self._names("mu"), self._names("sigma"), strict=True)
            for parameter in (Parameter(mu), Parameter(sigma, 0.3, lower=_LEAST_SIGMA))
        )

    def cdf(self, values: Array, theta: Theta) -> Array:
        mu, sigma = theta.vector[: 2 * len(values)].reshape(-1, 2).T
        mu = mu if self.centre is None else mu + self.centre @ theta["scale"]
        z = (jnp.log(values) - mu) / sigma
        # A constant is lost in truncation. This one keeps the digits in the tail that never wins.
        return self._sign * _normal(self._sign * z)

    def start(self, data: Data, weights: Array) -> Array:
        """Every kind alike, since the guess of the equilibrium is then exact."""
        assert self.censoring is not None
        slopes, sigma = self.censoring.slopes, self.censoring.spread / _SPREAD
        mu = self.censoring.location + self._sign * _SHADING * sigma
        mu = mu if self.centre is None else mu - self.centre @ slopes
        return jnp.concatenate([jnp.tile(jnp.stack([mu, sigma]), len(self.bidders.labels)), slopes])

    def bind(self, frame: Frame) -> Self:
        model = super().bind(frame)
        if self.values_range is not None or self.bidders.bid not in frame:
            return model
        design = model.scale.matrix(frame)
        residuals = homogenised(model.bidders.log_bids(frame), design)
        low, middle, high = np.quantile(residuals, [0.1, 0.5, 0.9])
        sigma = (high - low) / 2.563 / _SPREAD
        if sigma < _LEAST_SIGMA:
            raise DataError("Nearly all the bids are equal, so they say nothing of the values.")
        ends = middle + sigma * (self._sign * _SHADING + np.array([-1, 1]) * _HALF_SUPPORT)
        centre = design.mean(axis=0) if design.size else None
        return model.having(values_range=self._checked(np.exp(ends)), centre=centre)

    def check(self, data: Data, free: np.ndarray) -> None:
        super().check(data, free)
        for k, kind in enumerate(self.bidders.labels):
            if free[2 * k : 2 * k + 2].any() and not np.any(data["kind"] == k):
                raise DataError(f"No bidder is of the kind {kind!r}. Leave it out of `kinds`.")

    def _names(self, parameter: str) -> tuple[str, ...]:
        return tuple(f"{kind}:{parameter}" for kind in self.bidders.kinds) or (parameter,)


@jax.custom_jvp
def _normal(z: Array) -> Array:
    """Φ. It is stored, since XLA would copy its long polynomial into every derivative's kernel."""
    return lax.optimization_barrier(lax.erfc(-z * math.sqrt(0.5)) / 2)


_normal.defjvps(lambda change, _, z: change * (jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)))
