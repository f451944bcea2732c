"""Models whose unknown is a function of a continuous state."""
