"""Models whose states cannot be listed."""
