"""Readers for the public data sets of the replications, and a simulated stand-in for one."""

from seesjax.io.readers.auctions import read_caltrans, read_timber
from seesjax.io.readers.clubstores import read_clubstores
from seesjax.io.readers.counties import simulated_counties
from seesjax.io.readers.jia import read_jia
from seesjax.io.readers.rust import read_rust

__all__ = [
    "read_caltrans",
    "read_clubstores",
    "read_jia",
    "read_rust",
    "read_timber",
    "simulated_counties",
]
