"""Draw samples from a model, in pure JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax.core.model import Data, Model
from seesjax.core.parameters import Theta
from seesjax.core.separable import SeparableModel
from seesjax.errors import ModelError
from seesjax.problems.kinds import equilibrium, kind_of
from seesjax.tracing.rehearsal import call, check_definition


class Truth(NamedTuple):
    """What every sample of one design shares: θ, covariates to resample, and the equilibrium."""

    theta: Array
    pool: Data | None
    p: Array | None
    found: Array


class Draw(NamedTuple):
    """One sample, the rows of the pool that it took, and whether it can be used."""

    data: Data
    picks: Array | None
    ok: Array


def solve_truth(model: Model, theta: Array, pool: Data | None = None) -> Truth:
    """Solve whatever does not depend on the draw."""
    check_definition(model)
    theta = jnp.asarray(theta, dtype=float)
    pool = jax.tree.map(jnp.asarray, pool)
    if isinstance(model, SeparableModel) and pool is None:
        return Truth(theta, None, None, jnp.array(True))
    p, found = kind_of(model).equilibrium(theta, pool or {}, None)
    return Truth(theta, pool, p, jnp.all(found))


def draw(model: Model, truth: Truth, key: Array, n: int) -> Draw:
    """Draw covariates, or resample them, and then outcomes."""
    covariate_key, outcome_key = jax.random.split(key)
    theta = Theta(truth.theta, model.names)
    separable = isinstance(model, SeparableModel)
    p = kind_of(model).readable(truth.p)
    picks, found = None, truth.found

    if truth.pool is not None:
        picks = jax.random.randint(covariate_key, (n,), 0, len(jax.tree.leaves(truth.pool)[0]))
        data = jax.tree.map(lambda column: column[picks], truth.pool)
        p = p[picks] if separable else p
    elif separable:
        data = _columns(model, "draw_covariates", n, covariate_key, n)
        p, solved = equilibrium(model, truth.theta, data)
        found = jnp.all(solved)
    else:
        data = _columns(model, "draw_states", n, covariate_key, n, p, theta)
    data = data | _columns(model, "draw_outcomes", n, outcome_key, p, theta, data)
    finite = [jnp.all(jnp.isfinite(column)) for column in jax.tree.leaves(data)]
    return Draw(data, picks, found & jnp.all(jnp.stack(finite)))


def _columns(model: Model, method: str, n: int, *args: Any) -> Data:
    columns = call(model, method, *args)
    name = f"{type(model).__name__}.{method}"
    if not isinstance(columns, dict):
        raise ModelError(f"{name} must return a dict of columns, not {type(columns).__name__}.")
    for column, values in columns.items():
        if jnp.shape(values)[:1] != (n,):
            raise ModelError(
                f"{name} must return {n} rows, but {column!r} has shape {jnp.shape(values)}."
            )
    # Frames are read as floats, so a drawn boolean must behave like one.
    return jax.tree.map(lambda x: x.astype(float) if x.dtype == bool else x, columns)
