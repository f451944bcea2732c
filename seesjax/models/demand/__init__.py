"""Demand for differentiated products."""

__all__: list[str] = []
