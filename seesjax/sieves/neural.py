"""A neural sieve: a basis whose functions are the last hidden layer of a trained network."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.errors import require_between, require_count
from seesjax.numerics import linalg
from seesjax.sieves.base import Basis
from seesjax.sieves.points import halton

# Combinations of units whose variance is below this are too faint to rely on.
_FAINT = 1e-9
# A ridge that settles those faint combinations, and barely touches the orthonormal rest.
_ROUGHNESS = 1e-5
# Equinox's first weights are so small that every unit would be nearly linear.
_GAIN = 2.0


Network = list[tuple[Array, Array]]
"""The weights and biases of each hidden layer."""


class Layers(NamedTuple):
    """The hidden layers, and the mixture of their outputs that is orthonormal on the unit cube."""

    network: Network
    mixing: Array


class Neural(Basis):
    """A network with `depth` hidden layers of `width` units, for states of many dimensions.

    The sieve estimators first train the hidden layers for `steps` steps of Adam. They then
    freeze them, and treat the last hidden layer, a constant and the inputs as any other basis.
    `seed` draws the first weights.
    """

    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    steps: Any
    learning_rate: Any
    seed: Any
    features: Layers | None = eqx.field(repr=False)

    def __init__(
        self,
        width: int = 32,
        depth: int = 2,
        *,
        steps: int = 100,
        learning_rate: float = 0.02,
        seed: int = 0,
    ) -> None:
        require_count(width, 1, "width")
        require_count(depth, 1, "depth")
        require_count(steps, 0, "steps")
        require_count(seed, 0, "seed")
        require_between(learning_rate, 0, math.inf, "learning_rate")
        self.width, self.depth, self.features = int(width), int(depth), None
        self.steps, self.seed = np.asarray(steps, dtype=np.int64), np.asarray(seed, dtype=np.int64)
        self.learning_rate = np.asarray(learning_rate, dtype=float)

    @property
    def label(self) -> str:
        return f"Neural({self.width}, {self.depth})"

    def grown(self) -> "Neural":
        return Neural(
            self.width + max(2, self.width // 2),
            self.depth,
            steps=int(self.steps),
            learning_rate=float(self.learning_rate),
            seed=int(self.seed),
        )

    def count(self, dimensions: int) -> int:
        return 1 + dimensions + self.width

    def basis(self, *coordinates: Array) -> Array:
        network, mixing = self.features or self.first_features(len(coordinates))
        return _units(network, jnp.stack(coordinates, axis=-1)) @ mixing

    def quadrature(self) -> tuple[int, int]:
        return max(self.width // 2, 4), 6

    def roughness_matrix(self, dimensions: int) -> Array:
        return _ROUGHNESS * jnp.eye(self.count(dimensions))

    def first_features(self, dimensions: int) -> Layers:
        """The features before training."""
        key = jax.random.key(self.seed)
        drawn = eqx.nn.MLP(dimensions, self.width, self.width, self.depth - 1, key=key)
        network: Any = [(layer.weight, layer.bias) for layer in drawn.layers]
        network = jax.tree.map(lambda x: _GAIN * x, network)
        return orthonormal(network)

    def using(self, features: Layers) -> "Neural":
        """This sieve with these features."""
        return eqx.tree_at(
            lambda sieve: sieve.features, self, features, is_leaf=lambda x: x is None
        )


def orthonormal(network: Network) -> Layers:
    """The network's features. Raw units are nearly collinear, which would ruin Newton's method."""
    units = _sampled_units(network)
    variances, axes = linalg.eigh(units.T @ units / len(units))
    return Layers(network, axes * lax.rsqrt(jnp.abs(variances) + _FAINT)[None])


def overlap(new: Layers, old: Layers) -> Array:
    """The matrix that turns coefficients on `old` into those of the closest function on `new`."""
    left, right = (_sampled_units(network) @ mixing for network, mixing in (new, old))
    return left.T @ right / len(left)


def following(features: Layers, network: Network) -> Layers:
    """The features of a nearby network, mixed to stay closest to `features`, to first order.

    A derivative through these shows only what the last layer could not do by itself.
    """
    change = overlap(features, Layers(network, features.mixing)) - overlap(features, features)
    return Layers(network, features.mixing - features.mixing @ change)


def _units(network: Network, points: Array) -> Array:
    """A constant, the centred inputs and the last hidden layer, at points in the unit cube."""
    inputs = 2 * points.reshape(-1, points.shape[-1]) - 1
    hidden = inputs
    for weights, biases in network:
        hidden = hidden @ weights.T + biases[None]
        # Shaped like tanh, but cheaper.
        hidden = hidden * lax.rsqrt(1 + hidden * hidden)
    units = jnp.hstack([jnp.ones((len(inputs), 1)), inputs, hidden])
    return units.reshape(*points.shape[:-1], -1)


def _sampled_units(network: Network) -> Array:
    width, dimensions = network[0][0].shape
    return _units(network, jnp.asarray(halton(16 * width, dimensions)))
