"""A model read row by row at its exact equilibrium, with derivatives in θ."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.continuous import ContinuousModel
from seesjax.core.model import Data, Model, Row
from seesjax.core.parameters import Theta
from seesjax.core.separable import SeparableModel
from seesjax.errors import ModelError
from seesjax.problems.kinds import equilibrium
from seesjax.results.context import FitContext
from seesjax.solvers.compiling import compiled


class Rows(NamedTuple):
    """`values` is (rows, quantities), and NaN where not `found`. `jacobian` adds an axis for θ."""

    names: list[str]
    values: np.ndarray
    jacobian: np.ndarray
    found: np.ndarray


def evaluate(
    fit: FitContext, method: str, theta: np.ndarray, data: Data, n: int, guess: np.ndarray | None
) -> Rows:
    """The model's `method`, "predict" or "loglik", in each of the `n` rows of `data`.

    The search for the equilibrium starts at `guess`, and where that fails, at the model's own.
    """
    weights = fit.sampling.weights
    arguments = (fit.model, method, theta, fit.data, weights, data, n)
    rows = _on_host(*_evaluate(*arguments, guess))
    if guess is not None and not rows.found.all():
        again, lost = _on_host(*_evaluate(*arguments, None)), ~rows.found
        for ours, theirs in zip(rows[1:], again[1:], strict=True):
            ours[lost] = theirs[lost]
    return rows


@compiled
def _evaluate(
    model: Any,
    method: str,
    theta: Array,
    sample: Data,
    weights: Array,
    data: Data,
    n: int,
    guess: Array | None,
) -> Any:
    model = model.calibrate(sample, weights)
    separable = isinstance(model, SeparableModel)

    def at(vector: Array) -> Any:
        named = Theta(vector, model.names)
        p, found = equilibrium(model, vector, data, _usable(guess, model, named, data))

        def one(own: Any, row: Row) -> Any:
            values = getattr(model, method)(own if separable else p, named, row)
            return _scalars(model, values if method == "predict" else {method: values})

        values = jax.vmap(one, axis_size=n)(p if separable else None, data)
        return values, (values, found & _covered(model, data, n))

    return jax.jacfwd(at, has_aux=True)(theta)


def _usable(guess: Array | None, model: Any, theta: Theta, data: Data) -> Array | None:
    """A pseudo-likelihood fits the model's policy form, whose p may have another shape."""
    if guess is None or isinstance(model, ContinuousModel):
        return None
    if isinstance(model, SeparableModel):
        own = jax.vmap(lambda row: model.guess(theta, row))(data)
    else:
        own = model.guess(theta)
    return guess if guess.shape == jnp.shape(own) else None


def _covered(model: Model, data: Data, n: int) -> Array:
    """The equilibrium of a continuous state is known only on the model's domain."""
    if not isinstance(model, ContinuousModel):
        return jnp.ones(n, dtype=bool)
    states = jax.vmap(model.state, axis_size=n)(data).reshape(n, -1)
    low, high = (jnp.asarray(limit).reshape(1, -1) for limit in model.domain())
    return ((low <= states) & (states <= high)).all(axis=1)


def _scalars(model: Model, values: Any) -> "OrderedDict[str, Array]":
    if not isinstance(values, dict) or not values or any(map(jnp.ndim, values.values())):
        raise ModelError(
            f"{type(model).__name__}.predict must return a dict of scalars for one row, "
            f"but returned the shapes {jax.tree.map(jnp.shape, values)}."
        )
    # JAX would sort the keys of a plain dict.
    return OrderedDict((name, jnp.asarray(value, dtype=float)) for name, value in values.items())


def _on_host(jacobians: dict[str, Array], outputs: tuple[dict[str, Array], Array]) -> Rows:
    named, found = outputs[0], np.array(outputs[1])
    values, jacobian = (np.stack(list(part.values()), axis=1) for part in (named, jacobians))
    values[~found] = jacobian[~found] = np.nan
    return Rows(list(named), values, jacobian, found)
