"""Sieve-based efficient estimation of structural economic models."""

import jax

# Penalised likelihoods lose too many digits in 32 bits.
jax.config.update("jax_enable_x64", True)

from seesjax.errors import ConvergenceWarning, DataError, ModelError  # noqa: E402

__all__ = ["ConvergenceWarning", "DataError", "ModelError"]
