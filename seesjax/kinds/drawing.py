"""Draw samples from a model, in pure JAX."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.errors import ModelError
from seesjax.kinds import units
from seesjax.kinds.registry import equilibrium, kind_of
from seesjax.kinds.validation import call, check_definition
from seesjax.model.base import Data, Model
from seesjax.model.criteria import UNIT
from seesjax.model.hooks import SEEN, with_stand_ins
from seesjax.model.parameters import Theta
from seesjax.model.separable import SeparableModel

_DRAWS = "draw_covariates", "draw_states", "draw_first"


class UnitRows(eqx.Module):
    """A unit's rows: one for each of `periods`, those of a unit in the pool, or else just one."""

    periods: int | None = eqx.field(static=True, default=None)
    census: units.Census | None = eqx.field(static=True, default=None)


class Truth(NamedTuple):
    """What every sample of one design shares: θ, covariates to resample, and the equilibrium."""

    theta: Array
    pool: Data | None
    p: Array | None
    found: Array
    layout: UnitRows = UnitRows()


class Draw(NamedTuple):
    """One sample, the rows of the pool that it took, and whether it can be used."""

    data: Data
    picks: Array | None
    ok: Array


def solve_truth(
    model: Model,
    theta: Array,
    pool: Data | None = None,
    layout: UnitRows | None = None,
    guess: Array | None = None,
) -> Truth:
    """Solve whatever does not depend on the draw, on the branch nearest `guess`."""
    check_definition(model)
    theta, layout = jnp.asarray(theta, dtype=float), layout or UnitRows()
    pool = jax.tree.map(jnp.asarray, pool)
    if isinstance(model, SeparableModel) and (pool is None or moves(model, layout)):
        return Truth(theta, pool, None, jnp.array(True), layout)
    p, found = kind_of(model).equilibrium(theta, pool or {}, guess)
    return Truth(theta, pool, p, jnp.all(found), layout)


def moves(model: Model, layout: UnitRows) -> bool:
    """Whether covariates change from one period to the next. Those of a static model stay."""
    dynamic = model.defines("draw_next") or not isinstance(model, SeparableModel)
    return dynamic and (layout.periods or 1) > 1


def draw(model: Model, truth: Truth, key: Array, n: int) -> Draw:
    """Draw the covariates of `n` units, or resample them, and then their outcomes."""
    covariate_key, outcome_key = jax.random.split(key)
    data, picks, heads = _covariates(model, truth, covariate_key, n)
    periods = truth.layout.periods
    if periods is not None:
        unit = jnp.arange(n * periods) // periods
        picks, heads = None if picks is None else picks[unit], unit * periods
    if moves(model, truth.layout):
        data, found = _follow(model, truth, outcome_key, data, n)
        data = units.mark(model, data, heads)
    else:
        data = data if periods is None else jax.tree.map(lambda column: column[unit], data)
        data = units.mark(model, data, heads)
        p, found = _equilibrium(model, truth, data, picks)
        rows = n if heads is None else len(heads)
        theta = Theta(truth.theta, model.names)
        data = data | _columns(model, "draw_outcomes", rows, outcome_key, p, theta, data)
    for name in model.may_be_missing:
        data |= with_stand_ins(name, jnp.where(data.get(name + SEEN, True), data[name], jnp.nan))
    finite = [jnp.all(jnp.isfinite(column)) for column in jax.tree.leaves(data)]
    return Draw(data, picks, found & jnp.all(jnp.stack(finite)))


def _covariates(
    model: Model, truth: Truth, key: Array, n: int
) -> tuple[Data, Array | None, Array | None]:
    """The covariates, their rows in the pool, and their units if those came with them."""
    if truth.pool is not None:
        if truth.layout.census is not None:
            picks, heads = units.resample(key, truth.layout.census, n)
        else:
            picks = jax.random.randint(key, (n,), 0, len(jax.tree.leaves(truth.pool)[0]))
            heads = None
        return jax.tree.map(lambda column: column[picks], truth.pool), picks, heads
    if not (model.covariates or kind_of(model).samples_states or any(map(model.defines, _DRAWS))):
        return {"row": jnp.arange(n)}, None, None
    if isinstance(model, SeparableModel):
        return _columns(model, "draw_covariates", n, key, n), None, None
    starts = truth.layout.periods is not None and model.defines("draw_first")
    p, theta = kind_of(model).readable(truth.p), Theta(truth.theta, model.names)
    method = "draw_first" if starts else "draw_states"
    return _columns(model, method, n, key, n, p, theta), None, None


def _equilibrium(model: Model, truth: Truth, data: Data, picks: Array | None) -> tuple[Any, Array]:
    """p as `draw_outcomes` reads it for these rows, and whether it was found."""
    if not isinstance(model, SeparableModel):
        return kind_of(model).readable(truth.p), truth.found
    if truth.p is not None:
        return truth.p[picks], truth.found
    p, solved = equilibrium(model, truth.theta, data)
    return p, jnp.all(solved)


def _follow(model: Model, truth: Truth, key: Array, first: Data, n: int) -> tuple[Data, Array]:
    """Take `n` units through time from their `first` covariates. Each unit's rows stay together."""
    theta = Theta(truth.theta, model.names)

    def period(now: Data, key: Array) -> tuple[Data, tuple[Data, Array]]:
        outcome_key, next_key = jax.random.split(key)
        p, found = _equilibrium(model, truth, now, None)
        rows = now | _columns(model, "draw_outcomes", n, outcome_key, p, theta, now)
        return now | _columns(model, "draw_next", n, next_key, p, theta, rows), (rows, found)

    def later(now: Data, key: Array) -> tuple[Data, tuple[Data, Array]]:
        following, seen = period(now, key)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), following, now), seen

    keys = jax.random.split(key, truth.layout.periods or 1)
    # The first period stands apart, as it may draw what a unit then keeps, such as a hidden type.
    second, opening = period(units.mark(model, first, jnp.arange(n)), keys[0])
    _, rest = lax.scan(later, second, keys[1:])
    rows, found = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), opening, rest)
    rows.pop(UNIT, None)
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), rows), found.all()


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
