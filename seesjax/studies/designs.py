"""A design is a sample size and a true θ. Its content alone decides its random draws."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from seesjax.errors import require_count
from seesjax.model.base import Model
from seesjax.model.options import theta_vector

DRAWS = "seesjax.draws"
"""In the `attrs` of a study's sample: its `simulation_draws`, which `fit` then uses too."""


@dataclasses.dataclass(frozen=True)
class Design:
    """A sample size, and the true values in the order of the model's parameters."""

    n: int
    theta: tuple[float, ...]

    def stream(self, seed: int) -> np.ndarray:
        """The two words of the key from which every replication's key is derived."""
        return hashed_stream(seed, self.n, *(float(value + 0.0).hex() for value in self.theta))


def hashed_stream(*parts: object) -> np.ndarray:
    """Two 32-bit words that depend on every part, the same on any machine."""
    digest = hashlib.sha256(" ".join(map(str, parts)).encode()).digest()
    return np.frombuffer(digest[:8], dtype="<u4").astype(np.uint32)


def replication_key(stream: Array, number: Array) -> Array:
    """The key of one replication. The generator is named, so JAX's settings cannot change it."""
    return jax.random.fold_in(jax.random.wrap_key_data(stream, impl="threefry2x32"), number)


def simulation_draws(stream: Any, number: Any) -> Array:
    """The words of the key from which one replication's simulated moments draw."""
    return jax.random.key_data(jax.random.fold_in(replication_key(stream, number), 2**31))


def build_designs(
    model: Model, params: Any, n: Any, fixed: Mapping[str, float] | None = None
) -> tuple[Design, ...]:
    """Every pair of true values and sample size, with the sample size varying fastest."""
    sizes = _listed(n, "n")
    for size in sizes:
        require_count(size, 1, "n")
    truths = [true_values(model, values, fixed) for values in _listed(params, "params")]
    for name, values in (("n", sizes), ("params", truths)):
        if len(set(values)) < len(values):
            raise ValueError(f"`{name}` lists a value twice, which would repeat the same draws.")
    return tuple(Design(int(size), theta) for theta in truths for size in sizes)


def true_values(
    model: Model, params: Any, fixed: Mapping[str, float] | None = None
) -> tuple[float, ...]:
    """θ from values by name. A fixed parameter that `params` omits is true at its fixed value."""
    if fixed is not None and hasattr(params, "keys"):
        params = {**fixed, **params}
    return tuple(map(float, theta_vector(model, params)))


def _listed(value: Any, name: str) -> list[Any]:
    if hasattr(value, "keys") or isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    values = list(value)
    if not values:
        raise ValueError(f"`{name}` is an empty list.")
    return values
