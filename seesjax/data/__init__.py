"""From a user's table to checked NumPy arrays. Everything here runs on the host."""
