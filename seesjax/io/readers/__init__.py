"""Readers of the public data sets. `seesjax.datasets` lists them."""
