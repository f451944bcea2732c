"""All that leans on JAX's internals: a model's identity, compiling, and rewrites of programs."""
