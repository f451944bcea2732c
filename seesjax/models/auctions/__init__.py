"""First-price auctions."""

from seesjax.models.auctions.first_price import FirstPriceAuction
from seesjax.models.auctions.lognormal import LogNormalAuction

__all__ = ["FirstPriceAuction", "LogNormalAuction"]
