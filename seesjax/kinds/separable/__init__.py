"""Models in which each row has its own small equilibrium."""
