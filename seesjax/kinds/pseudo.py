"""The pseudo-likelihood ℓ(Ψ(p, θ), θ), in which p is held while θ moves."""

import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.registry import system_of
from seesjax.kinds.system import System
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Likelihood
from seesjax.model.parameters import scalars
from seesjax.numerics.box import Box, maximise
from seesjax.numerics.newton import Outcome


def maximise_pseudo(system: System, p: Array, start: Array, box: Box) -> Outcome:
    return maximise(lambda theta: system.loglik(p, theta, respond=True), start, box)


@kernel
def pseudo_likelihood_start(
    model: Model, p: Array, theta: Array, data: Data, weights: Array
) -> Array:
    """Start values for a model's `start`: the θ whose best response to `p` fits the data best."""
    system = system_of(model, data, Likelihood(weights))
    p = jnp.reshape(p, (-1, jnp.zeros(system.shape).size))
    lower, upper = jnp.array([(each.lower, each.upper) for each in scalars(model)]).T
    box = Box(lower, upper, jnp.ones(len(lower), dtype=bool))
    return maximise_pseudo(system, p, jnp.asarray(theta, dtype=float), box).probe.point
