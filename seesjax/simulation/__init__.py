"""Samples drawn from a model, in pure JAX."""
