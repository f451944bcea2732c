"""Demand for differentiated products, from market shares."""
