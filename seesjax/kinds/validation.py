"""Try a model's functions before anything compiles, so that a mistake is named at once."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax._jax.call_log import naming
from seesjax._jax.compiling import compiled, require_64_bits
from seesjax._jax.forms import is_built_in, outline
from seesjax._jax.indexing import Probe
from seesjax._jax.kernels import kernel
from seesjax.errors import DataError, ModelError
from seesjax.kinds.registry import KINDS, kind_of
from seesjax.kinds.sampled.shapes import any_state
from seesjax.kinds.separable.fillers import require_indifference
from seesjax.model.base import Data, Model, Row
from seesjax.model.continuous import ContinuousModel, stand_in, state_dimensions
from seesjax.model.criteria import unit_weights
from seesjax.model.finite import FiniteModel
from seesjax.model.hooks import SEEN
from seesjax.model.markets import MEMBERS
from seesjax.model.parameters import Parameter, Theta, scalars
from seesjax.model.sampled import Expansion, SampledModel
from seesjax.model.separable import SeparableModel
from seesjax.model.simulated import TARGETS, is_simulated, require_alike, row_if_wanted
from seesjax.numerics.arrays import xp

if TYPE_CHECKING:
    from seesjax.data.frame import Frame

_SCENES = SeparableModel | FiniteModel | ContinuousModel | SampledModel


def check_definition(model: Model) -> None:
    """Refuse an object that is not a complete model."""
    if isinstance(model, type):
        raise TypeError(f"Pass a model, not its class: write {model.__name__}(...).")
    require_64_bits()
    name = type(model).__name__
    if not isinstance(model, tuple(KINDS)):
        raise TypeError(
            "A model must subclass SeparableModel, FiniteModel, ContinuousModel or SampledModel, "
            f"unlike {name}."
        )
    parameters = model.parameters
    if not isinstance(parameters, tuple | list) or not parameters:
        raise ModelError(f"{name}.parameters must be a tuple of at least one sj.Parameter.")
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise ModelError(f"{name}.parameters must hold sj.Parameter objects, not {parameters!r}.")
    repeated = [each for each, count in Counter(model.names).items() if count > 1]
    if repeated:
        raise ModelError(f"{name} has several parameters named {', '.join(sorted(repeated))}.")
    for attribute in ("covariates", "outcomes"):
        if isinstance(getattr(model, attribute), str):
            raise ModelError(f'{name}.{attribute} must be a tuple of column names, as in ("x",).')
    if not model.defines("psi") and not model.defines("residual"):
        raise ModelError(f"{name} must define its equilibrium, by `psi` or by `residual`.")
    if unknown := [each for each in model.may_be_missing if each not in model.outcomes]:
        raise ModelError(
            f"{name}.may_be_missing must be a tuple of outcomes, unlike {unknown[0]!r}."
        )
    if not is_simulated(model):
        return
    if not model.defines("draw_statistics"):
        raise ModelError(
            f"{name} must score its data, by `loglik` or by `moments`, or else by `statistics` "
            "and `draw_statistics`."
        )
    count = getattr(model, "simulations", None)
    if not isinstance(count, int) or count < 2:
        raise ModelError(
            f"{name} needs a field `simulations`: an int of at least 2, not {count!r}."
        )
    if model.market_column is not None:
        raise ModelError(f"{name} has a `market_column`, which simulated moments cannot use.")


def check_model(model: Model, data: Data) -> None:
    """Refuse a user's model that fails or misshapes its results."""
    if not is_built_in(model):
        check_definition(model)
        _try_model(model, data)
        if isinstance(data.get(MEMBERS), np.ndarray) and not model.defines("calibrate"):
            require_indifference(model, data, _typical(model))
        concrete = all(isinstance(x, np.ndarray) for x in jax.tree.leaves(data))
        if concrete and TARGETS not in data and not model.defines("calibrate"):
            _require_unseen_unread(model, data)


def identity(model: Model, data: Data) -> str:
    """What changes when the user's Ψ or criterion is edited."""
    return "" if is_built_in(model) else _try_model.identity(model, data)[0]


def check_indices(
    model: Model, data: Data, frame: "Frame | None" = None, method: str | None = None
) -> None:
    """Refuse rows that index out of range in a user's Ψ or `method`, by default its criterion."""
    columns = jax.tree.leaves(data)
    if any(isinstance(x, jax.core.Tracer | jax.ShapeDtypeStruct) for x in columns):
        return
    methods, names = _indexed(model, data, method)
    if not methods:
        return
    # Rows are repeated up to a power of two, so that few sizes are compiled.
    rows = len(columns[0])
    repeated = np.arange(1 << (rows - 1).bit_length()) % rows
    faults = np.asarray(_faults(model, jax.tree.map(lambda x: x[repeated], data), method))[:rows]
    if faults.any():
        first = int(faults.argmax())
        known = frame is not None and frame.n_rows == rows
        where = frame.where(faults) if frame is not None and known else f"row {first}"
        values = ", ".join(f"{name} = {np.asarray(data[name][first])}" for name in names)
        raise DataError(
            f"{' or '.join(methods)} indexes an array out of range in {where}, where {values}. "
            "Positions run from 0 to one less than the length, so subtract 1 from what is numbered "
            "from 1. To clamp or wrap on purpose, write `jnp.clip` or `%`."
        )


def indexes_by_data(model: Model, data: Data) -> bool:
    """Whether `check_indices` has anything to check. The data may be mere shapes."""
    return bool(_indexed(model, data, None)[0])


def _indexed(model: Model, data: Data, method: str | None) -> tuple[list[str], list[str]]:
    if not data or TARGETS in data or not isinstance(model, _SCENES) or is_built_in(model):
        return [], []
    return _indexing(model, data, method)


def call(model: Model, method: str, *args: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Call one of the model's methods on traced arguments, and name it in any failure."""
    name = f"{type(model).__name__}.{method}"
    with naming(name):
        result = getattr(model, method)(*args)
    if shape is not None and not (eqx.is_array_like(result) and jnp.shape(result) == shape):
        found = f"shape {jnp.shape(result)}" if eqx.is_array_like(result) else type(result).__name__
        wanted = f"shape {shape}" if shape else "a scalar"
        hint = " The shape of p is set by `guess`." if method in ("psi", "residual") else ""
        raise ModelError(f"{name} must return {wanted}, but returned {found}.{hint}")
    return result


@compiled
def _try_model(model: Model, data: Data) -> None:
    weights = jnp.ones(data[MEMBERS].size) if MEMBERS in data else unit_weights(data)
    whole = call(model, "calibrate", data, weights)
    model = kind_of(whole).model
    theta, row = Theta(_typical(model), model.names), _first_row(data)
    if isinstance(model, _SCENES):
        p, where, shape = _scene(model, theta, row)
        for method in ("psi", "residual"):
            if model.defines(method):
                any_shape = method == "residual" and isinstance(model, ContinuousModel)
                call(model, method, p, theta, *where, shape=None if any_shape else shape)
        _try_criterion(model, p, theta, row)
        if isinstance(model, SeparableModel):
            _try_sieve_hooks(model, theta, row, jnp.shape(p))
    # The built-in starts run whole searches, which are slow to trace.
    if "start" not in outline(type(whole)).settled:
        call(whole, "start", data, weights, shape=theta.vector.shape)


def _try_criterion(model: Model, p: Any, theta: Theta, row: Row) -> None:
    method = _scoring(model)
    if is_simulated(model):
        observed = row[TARGETS] if TARGETS in row else call(model, "statistics", row)
        given = jax.random.key(0), p, theta, *row_if_wanted(model, row)
        require_alike(model, observed, call(model, "draw_statistics", *given))
        return
    term = call(model, method, p, theta, row, shape=_scalar_if(method, model))
    if MEMBERS in row and method == "loglik" and jnp.shape(term) not in ((), row[MEMBERS].shape):
        raise ModelError(
            f"{type(model).__name__}.loglik must return a term for each row of the group, or one "
            f"for the whole group, but returned shape {jnp.shape(term)}."
        )
    if model.defines("score_unit"):
        call(model, "score_unit", term, theta, row, shape=() if method == "loglik" else None)


def _require_unseen_unread(model: Model, data: Data) -> None:
    """Refuse a model whose criterion reads what stands in for a missing outcome."""
    for name in model.may_be_missing:
        if len(unseen := np.argwhere(data[name + SEEN] == 0)):
            row = jax.tree.map(lambda column: column[unseen[0, 0]], data)
            other = row | {name: np.where(row[name + SEEN] == 0, 1.5 * row[name] + 1, row[name])}
            if not np.array_equal(_term(model, row), _term(model, other), equal_nan=True):
                raise ModelError(
                    f"{type(model).__name__} reads {name!r} in rows that lack it. Leave it out "
                    f'there, as in jnp.where(row["{name}{SEEN}"], term, 0).'
                )


@kernel
def _term(model: Any, row: Row) -> Array:
    model = kind_of(model).model
    theta = Theta(_typical(model), model.names)
    if is_simulated(model):
        return jnp.hstack(jax.tree.leaves(model.statistics(row)))
    return getattr(model, _scoring(model))(_scene(model, theta, row)[0], theta, row)


def _scene(model: Model, theta: Theta, row: Row) -> tuple[Any, tuple[Any, ...], Any]:
    """A p to try, the arguments of Ψ that follow θ, and the shape that Ψ must return."""
    if isinstance(model, SampledModel):
        row = any_state(model) if TARGETS in row else row
        sieve, guess = model.sieve(), jnp.asarray(call(model, "guess", theta, row), dtype=float)
        degree = getattr(sieve, "degree", 1)
        features = jnp.ones_like(call(model, "features", row, degree), dtype=float)
        return Expansion(model, degree, jnp.tensordot(features, guess, 0)), (row,), guess.shape
    if isinstance(model, ContinuousModel):
        state = jnp.zeros(state_dimensions(model)) if TARGETS in row else call(model, "state", row)
        p = stand_in(model, theta)
        return p, (state,), p(state).shape
    where = (row,) if isinstance(model, SeparableModel) else ()
    guess = jnp.asarray(call(model, "guess", theta, *where), dtype=float)
    return guess, where, guess.shape


@compiled
def _indexing(model: Model, data: Data, method: str | None) -> tuple[list[str], list[str]]:
    probe = _probe(model, data, method)
    return sorted(probe.methods), sorted(probe.columns)


@kernel
def _faults(model: Model, data: Data, method: str | None) -> Array:
    probe, theta = _probe(model, data, method), _typical(model)
    return jax.vmap(lambda row: probe.at_fault(row, theta))(data)


def _probe(model: Any, data: Data, method: str | None) -> Probe:
    if method is None:
        model = model.calibrate(data, unit_weights(data))
    model = kind_of(model).model

    def read(row: Row, vector: Array) -> Any:
        theta = Theta(vector, model.names)
        p, where, _ = _scene(model, theta, row)
        if isinstance(p, Array):
            # A guess is often flat, which could hide the effect of a wrong element.
            p = p + 0.01 * (1.5 + jnp.sin(vector.sum() + jnp.arange(p.size))).reshape(p.shape)
        own: Callable[..., Any] = getattr(model, method or _scoring(model))
        if method is None and is_simulated(model):
            own = lambda p, theta, row: model.statistics(row)  # noqa: E731
        gap = model.residual(p, theta, *where) if isinstance(model, SeparableModel) else None
        return gap, own(p, theta, row)

    return Probe(read, _first_row(data), _typical(model))


def _typical(model: Model) -> Array:
    """A θ near the start, within the bounds, and with no element at 0."""
    start, lower, upper = np.array([(x.start, x.lower, x.upper) for x in scalars(model)]).T
    margin = np.minimum((upper - lower) / 4, 0.01)
    return xp.asarray(
        np.clip(start + 0.1 + np.arange(len(start)) / 97, lower + margin, upper - margin)
    )


def _first_row(data: Data) -> Row:
    return jax.tree.map(lambda column: column[0], data)


def _scoring(model: Model) -> str:
    return "loglik" if model.defines("loglik") else "moments"


def _try_sieve_hooks(
    model: SeparableModel, theta: Theta, row: Data, shape: tuple[int, ...]
) -> None:
    if call(model, "offset", theta, row) is not None:
        call(model, "offset", theta, row, shape=shape)
    if model.defines("sieve_inputs"):
        found = jnp.shape(call(model, "sieve_inputs", theta, row))
        if len(found) != 1 and (len(found) != 2 or found[:1] != shape):
            raise ModelError(
                f"{type(model).__name__}.sieve_inputs must return shape (D,), or (J, D) for a p "
                f"of J elements, but returned shape {found}."
            )


def _scalar_if(method: str, model: Model) -> tuple[()] | None:
    alone = not model.defines("score_unit") and model.market_column is None
    return () if method == "loglik" and alone else None
