"""Demand for differentiated products, from market shares."""

from seesjax.models.demand.logit import LogitDemand
from seesjax.models.demand.pricing import Pricing

__all__ = ["LogitDemand", "Pricing"]
