"""What a user calls on a data frame: fit, grow a sieve, list equilibria, load."""
