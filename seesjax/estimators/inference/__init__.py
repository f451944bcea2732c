"""From an optimum to standard errors and a verdict, in pure JAX."""
