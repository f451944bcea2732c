"""The slots that only fill a market up to the widest: cut them away, and see that none matters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.compiling import from_shapes
from seesjax._jax.kernels import kernel
from seesjax.errors import ModelError
from seesjax.kinds.separable.rows import Rows
from seesjax.kinds.separable.system import SeparableSystem
from seesjax.model.base import Data
from seesjax.model.criteria import by_slot, unweighted
from seesjax.model.markets import MEMBERS
from seesjax.model.parameters import Theta


def narrowed(model: Any, data: Data, markets: np.ndarray, width: int) -> Data:
    """These markets, with this many slots each."""
    whole = model._market_arrays or ()
    return {name: x[markets] if name in whole else x[markets, :width] for name, x in data.items()}


def shape_of_p(model: Any, data: Data) -> tuple[int, ...] | None:
    """That of one market's p, or None if the model cannot be given markets of this width."""
    reads = model.defines("encode_covariates") or model.defines("encode_outcomes")
    return None if reads and model._market_arrays is None else _shape_of_p(model, data)


@from_shapes
def _shape_of_p(model: Any, data: Data) -> tuple[int, ...] | None:
    theta = jnp.zeros(len(model.names))
    try:
        p = jax.vmap(lambda row: model.guess(Theta(theta, model.names), row))(data)
        _terms(model, data, p, theta), _relaxed(model, data, p, theta)
    except (TypeError, ValueError, IndexError):
        return None
    return p.shape[1:]


def require_indifference(model: Any, data: Data, theta: Array) -> None:
    """Refuse a model that scores a small market differently with its fillers and without."""
    sizes = np.sum(data[MEMBERS] >= 0, axis=1)
    market = np.argmin(np.where(sizes > 1, sizes, sizes.max() - 0.5), keepdims=True)
    size = int(sizes[market[0]])
    if size == sizes.max() or shape_of_p(model, narrowed(model, data, market, size)) is None:
        return
    both = [narrowed(model, data, market, width) for width in (size, int(sizes.max()))]

    def differ(score: Any) -> bool:
        bare, filled = (score(model, each, theta)[:size] for each in both)
        return bool(np.any(np.abs(bare - filled) > 1e-7 * (1 + np.abs(bare))))

    # A filler's p may matter until it settles, so only a whole solve can convict.
    if differ(_after_two_steps) and differ(_in_equilibrium):
        raise ModelError(
            f"{type(model).__name__} gives another answer for a group of {size} when that group is "
            f"filled up to {sizes.max()} slots, with copies of its first row. Leave fillers out "
            'of every sum and mean over a group: multiply by row["present"], which is 1 in a real '
            'row and 0 in a filler, and take the size of the group as row["present"].sum().'
        )


@kernel
def _after_two_steps(model: Any, data: Data, theta: Array) -> Array:
    p = jax.vmap(lambda row: model.guess(Theta(theta, model.names), row))(data)
    return _terms(model, data, _relaxed(model, data, _relaxed(model, data, p, theta), theta), theta)


@kernel
def _in_equilibrium(model: Any, data: Data, theta: Array) -> Array:
    system = SeparableSystem(model, data, unweighted(data))
    return _terms(model, data, system.unstack(system.root(theta)[0]), theta)


def _relaxed(model: Any, data: Data, p: Array, theta: Array) -> Array:
    named = Theta(theta, model.names)
    return p - 0.1 * jax.vmap(lambda p, row: model.residual(p, named, row))(p, data)


def _terms(model: Any, data: Data, p: Array, theta: Array) -> Array:
    score = model.loglik if model.defines("loglik") else model.moments
    return by_slot(Rows(model, data).each(score, p.reshape(len(p), -1).T, theta), data)
