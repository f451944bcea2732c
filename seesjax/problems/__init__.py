"""A model, its data and a sieve, turned into ℓ, ρ and their derivatives."""
