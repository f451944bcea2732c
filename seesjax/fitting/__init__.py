"""What to try next, and the drivers that run it."""
