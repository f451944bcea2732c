"""Demand for differentiated products, from market shares."""

from seesjax.models.demand.logit import LogitDemand

__all__ = ["LogitDemand"]
