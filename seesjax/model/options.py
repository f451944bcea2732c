"""The options of a fit, as arrays, so that changing one compiles nothing."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from seesjax.errors import ModelError, require_choice, require_count
from seesjax.model.base import Model
from seesjax.model.moments import Weighting, has_moments
from seesjax.model.parameters import require_known, scalars, spread
from seesjax.model.simulated import is_simulated

COV_TYPES = ("hessian", "opg", "robust", "cluster")

Values = Mapping[str, Any]
"""Values of parameters, by name."""
Bounds = Mapping[str, tuple[float | None, float | None]]


class Options(eqx.Module):
    """`start` is NaN where the model chooses, and holds the value of a fixed parameter.

    `calibration_noise` says that the covariance allows for what the model calibrates. It is
    static, so that other fits need not compile that.
    """

    start: Any
    lower: Any
    upper: Any
    free: Any
    cov_type: Any
    seed: Any
    starts: int = eqx.field(static=True)
    calibration_noise: bool = eqx.field(static=True, default=False)
    weighting: Weighting | None = None
    draws: Any = None
    """The two words of the key from which simulated moments draw."""
    anchor: Any = None
    """A θ whose labels, such as the order of types, an estimate is to keep."""

    def labelled_like(self, model: Model, theta: np.ndarray) -> "Options":
        return dataclasses.replace(self, anchor=theta) if model.defines("relabellings") else self

    @staticmethod
    def build(
        model: Model,
        *,
        start: Values | None = None,
        fixed: Values | None = None,
        bounds: Bounds | None = None,
        cov_type: str = "hessian",
        starts: int = 1,
        seed: Any = 0,
        weighting: Any = None,
    ) -> "Options":
        """Check the options against the model. Start values and the seed may be traced."""
        require_choice(cov_type, COV_TYPES, "cov_type")
        if has_moments(model):
            if cov_type == "opg":
                raise ModelError('cov_type="opg" needs a likelihood. With moments, use "robust".')
            cov_type = "robust" if cov_type == "hessian" else cov_type
        require_count(starts, 1, "starts")
        if not isinstance(seed, jax.Array):
            require_count(seed, 0, "seed")
            seed = np.asarray(seed, dtype=np.int64)
        limits = _limits(model, _named(bounds, "bounds"))
        held = _numbers(model, fixed, "fixed", limits)
        given = _numbers(model, start, "start", limits) | held
        values = [given.get(name, math.nan) for name in limits]
        traced = any(isinstance(value, jax.core.Tracer) for value in values)
        lower, upper = np.array(list(limits.values())).T
        first = jnp.array(values, dtype=float) if traced else np.array(values, dtype=float)
        return Options(
            start=first,
            lower=lower,
            upper=upper,
            free=np.array([name not in held for name in limits]),
            cov_type=np.asarray(COV_TYPES.index(cov_type)),
            seed=seed,
            starts=int(starts),
            calibration_noise=cov_type in ("robust", "cluster") and model.defines("calibrate"),
            weighting=Weighting.build(model, weighting, first),
            draws=_words(seed) if is_simulated(model) else None,
        )


def _words(seed: Any) -> Any:
    arrays = jnp if isinstance(seed, jax.Array) else np
    return arrays.stack([seed >> 32, seed]).astype(np.uint32)


def theta_vector(model: Model, params: Values) -> np.ndarray:
    """A value for every parameter, in the model's order."""
    theta = given_values(model, params)
    absent = [name for name, value in zip(model.names, theta, strict=True) if np.isnan(value)]
    if absent:
        raise ValueError(f"`params` gives no value for {', '.join(map(repr, absent))}.")
    return theta


def given_values(model: Model, params: Values | None) -> np.ndarray:
    """The values in `params`, in the model's order, with NaN for the other parameters."""
    values = _numbers(model, params, "params", _limits(model, {}))
    return np.array([values.get(name, math.nan) for name in model.names], dtype=float)


def _named(given: Any, argument: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise TypeError(f"`{argument}` must map parameter names to values, not be {given!r}.")
    return dict(given.items())


def _limits(model: Model, bounds: dict[str, Any]) -> dict[str, tuple[float, float]]:
    require_known(bounds, model.names, "bounds")
    limits = {}
    for parameter in scalars(model):
        pair = bounds.get(parameter.name, (None, None))
        try:
            low, high = pair
            low = float(parameter.lower if low is None else low)
            high = float(parameter.upper if high is None else high)
        except (TypeError, ValueError):
            raise ValueError(
                f"`bounds` for {parameter.name!r} must be a pair (lower, upper), not {pair!r}."
            ) from None
        if not low < high:
            raise ValueError(
                f"`bounds` for {parameter.name!r} are ({low:g}, {high:g}), but the lower must be "
                "below the upper. To hold a parameter at one value, use `fixed`."
            )
        limits[parameter.name] = low, high
    return limits


def _numbers(
    model: Model, given: Any, argument: str, limits: dict[str, tuple[float, float]]
) -> dict[str, Any]:
    values = spread(_named(given, argument), model.names, argument)
    for name, value in values.items():
        if isinstance(value, jax.core.Tracer):
            continue
        try:
            values[name] = number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"`{argument}` for {name!r} must be a finite number, not {value!r}.")
        low, high = limits[name]
        if not low <= number <= high:
            raise ValueError(
                f"`{argument}` for {name!r} is {number:g}, outside its bounds ({low:g}, {high:g})."
            )
    return values
