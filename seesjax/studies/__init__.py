"""Simulated samples, and Monte Carlo studies from a laptop to a cluster."""

from seesjax.studies.population import simulate
from seesjax.studies.running import monte_carlo
from seesjax.studies.study import Study

__all__ = ["Study", "monte_carlo", "simulate"]
