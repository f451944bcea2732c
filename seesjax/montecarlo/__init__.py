"""Simulated samples, and Monte Carlo studies from a laptop to a cluster."""

from seesjax.montecarlo.running import monte_carlo
from seesjax.montecarlo.sampling import simulate
from seesjax.montecarlo.study import Study

__all__ = ["Study", "monte_carlo", "simulate"]
