"""Try a model's functions on shapes alone, so that a mistake is named before anything compiles."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from seesjax.core.continuous import ContinuousModel
from seesjax.core.finite import FiniteModel
from seesjax.core.model import Data, Model
from seesjax.core.parameters import Parameter, Theta
from seesjax.core.separable import SeparableModel
from seesjax.errors import ModelError
from seesjax.estimators.base import Estimator

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def check_definition(model: Model) -> None:
    """Refuse an object that is not a complete model."""
    if isinstance(model, type):
        raise TypeError(f"Pass a model, not its class: write {model.__name__}(...).")
    name = type(model).__name__
    if not isinstance(model, SeparableModel | FiniteModel | ContinuousModel):
        raise TypeError(
            f"A model must subclass SeparableModel, FiniteModel or ContinuousModel, unlike {name}."
        )
    parameters = model.parameters
    if not isinstance(parameters, tuple | list) or not parameters:
        raise ModelError(f"{name}.parameters must be a tuple of at least one sj.Parameter.")
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise ModelError(f"{name}.parameters must hold sj.Parameter objects, not {parameters!r}.")
    repeated = {each for each in model.names if model.names.count(each) > 1}
    if repeated:
        raise ModelError(f"{name} has several parameters named {', '.join(sorted(repeated))}.")
    for attribute in ("covariates", "outcomes"):
        if isinstance(getattr(model, attribute), str):
            raise ModelError(f'{name}.{attribute} must be a tuple of column names, as in ("x",).')
    if not model.defines("psi") and not model.defines("residual"):
        raise ModelError(f"{name} must define its equilibrium, by `psi` or by `residual`.")
    if not model.defines("loglik") and not model.defines("moments"):
        raise ModelError(f"{name} must score its data, by `loglik` or by `moments`.")


def check(model: Model, data: Data, estimator: Estimator) -> None:
    """Refuse a model whose functions fail or misshape, or that the estimator cannot use."""
    if isinstance(estimator, type):
        raise TypeError(f"Pass an estimator, not its class: write {estimator.__name__}().")
    if not isinstance(estimator, Estimator):
        raise TypeError(f"The estimator must be one such as sj.SEES(), not {estimator!r}.")
    leaves, structure = jax.tree.flatten((model, data, estimator))
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if _is_array(leaf) else leaf for leaf in leaves
    )
    _check_shapes(structure, shapes)


def call(model: Model, method: str, *args: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Call one of the model's methods on traced arguments, and name it in any failure."""
    name = f"{type(model).__name__}.{method}"
    try:
        result = getattr(model, method)(*args)
    except _UNTRACEABLE as error:
        raise ModelError(
            f"{name} cannot be traced by JAX. Use jax.numpy in place of numpy or math, and "
            "jnp.where in place of `if` on a parameter or a column."
        ) from error
    except KeyError as error:
        raise ModelError(
            f"{name} reads {error}, which it was not given. List every column in `covariates` "
            "or `outcomes`; only `loglik` may read outcomes."
        ) from error
    except (TypeError, IndexError, AttributeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"{name} failed: {error}") from error
    if shape is not None and not (_is_number(result) and jnp.shape(result) == shape):
        found = f"shape {jnp.shape(result)}" if _is_number(result) else type(result).__name__
        wanted = f"shape {shape}" if shape else "a scalar"
        hint = " The shape of p is set by `guess`." if method in ("psi", "residual") else ""
        raise ModelError(f"{name} must return {wanted}, but returned {found}.{hint}")
    return result


@functools.lru_cache(maxsize=256)
def _check_shapes(structure: Any, shapes: tuple[Any, ...]) -> None:
    eqx.filter_eval_shape(_rehearse, *jax.tree.unflatten(structure, shapes))


def _rehearse(model: Model, data: Data, estimator: Estimator) -> None:
    check_definition(model)
    weights = jnp.ones(len(jax.tree.leaves(data)[0]))
    model = call(model, "calibrate", data, weights)
    theta = Theta(jnp.zeros(len(model.names)), model.names)
    row = jax.tree.map(lambda column: column[0], data)
    p: Any
    where: tuple[Any, ...]
    if isinstance(model, ContinuousModel):
        state = call(model, "state", row)
        guess = jnp.asarray(call(model, "guess", theta, state), dtype=float)
        p, where = _constant(guess), (state,)
    else:
        where = (row,) if isinstance(model, SeparableModel) else ()
        p = guess = jnp.asarray(call(model, "guess", theta, *where), dtype=float)
    for method in ("psi", "residual"):
        if model.defines(method):
            call(model, method, p, theta, *where, shape=guess.shape)
    method = "loglik" if model.defines("loglik") else "moments"
    term = call(model, method, p, theta, row, shape=_scalar_if(method, model))
    if model.defines("score_unit"):
        call(model, "score_unit", term, theta, row, shape=() if method == "loglik" else None)
    if isinstance(model, SeparableModel):
        _rehearse_sieve_hooks(model, theta, row, guess.shape)
    # The built-in starts run whole searches, which are slow to trace.
    if not type(model).start.__module__.startswith("seesjax."):
        call(model, "start", data, weights, shape=theta.vector.shape)
    estimator.check(model, data)


def _rehearse_sieve_hooks(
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
    return () if method == "loglik" and not model.defines("score_unit") else None


def _constant(value: jax.Array) -> Callable[[jax.Array], jax.Array]:
    return lambda _: value


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_number(value: Any) -> bool:
    return eqx.is_array_like(value)
