"""Readers for the public data sets of the replications, and a simulated stand-in for one."""

from seesjax.datasets.auctions import read_caltrans, read_timber
from seesjax.datasets.clubstores import read_clubstores
from seesjax.datasets.counties import simulated_counties
from seesjax.datasets.jia import read_jia
from seesjax.datasets.rust import read_rust

__all__ = [
    "read_caltrans",
    "read_clubstores",
    "read_jia",
    "read_rust",
    "read_timber",
    "simulated_counties",
]
