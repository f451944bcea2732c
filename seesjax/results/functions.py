"""Inference on functions of θ: the delta method and the Wald test."""

import contextlib
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax.console import printable
from seesjax.io.table import Table
from seesjax.model.parameters import Theta, require_known
from seesjax.results.intervals import delta_cov, delta_notes, delta_std_errors, interval_table
from seesjax.results.record import Record

Function = Callable[[Theta], Any]

_REDUNDANT = 1e-12


@dataclasses.dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A statistic that is chi-squared with `df` degrees of freedom under the null hypothesis."""

    name: str
    statistic: float
    df: int
    notes: tuple[str, ...] = ()

    @property
    def p_value(self) -> float:
        from scipy.special import gammaincc

        return float(gammaincc(self.df / 2, self.statistic / 2))

    def __repr__(self) -> str:
        figures = f"chi2({self.df}) = {self.statistic:.4f}, p-value = {self.p_value:.4g}"
        return printable("\n".join([f"{self.name}: {figures}", *self.notes]))


def delta_method(record: Record, function: Function, level: float) -> Table:
    """Estimates, standard errors and intervals for each value of the function."""
    record.require_converged("The delta method")
    labels, values, jacobian = linearise_at_estimates(record, function)
    index = pd.Index(labels, name="quantity")
    errors = delta_std_errors(record, jacobian)
    return interval_table(index, values, errors, level, notes=delta_notes(record, level))


def wald_test(record: Record, null: Mapping[str, float] | Function) -> ChiSquaredTest:
    """r' (R V R')⁻¹ r, for restrictions r(θ) = 0 with Jacobian R."""
    record.require_converged("A Wald test")
    labels, values, jacobian = linearise_at_estimates(
        record, null if callable(null) else _equal(record, null)
    )
    errors = delta_std_errors(record, jacobian)
    untestable = [label for label, error in zip(labels, errors, strict=True) if not error > 0]
    if untestable:
        raise ValueError(
            f"The restriction {untestable[0]!r} has no standard error: it concerns a parameter "
            "that is fixed or on a bound, or it does not vary with θ."
        )
    # As correlations, so that the restrictions' units do not matter.
    variances, axes = np.linalg.eigh(delta_cov(record, jacobian) / np.outer(errors, errors))
    if variances[0] < _REDUNDANT:
        raise ValueError(
            f"The restrictions {', '.join(labels)} are redundant, or more than the covariance "
            "can test (as with few clusters). Drop one."
        )
    statistic = np.sum((axes.T @ (values / errors)) ** 2 / variances)
    return ChiSquaredTest("Wald test", float(statistic), len(values))


def _equal(record: Record, null: Any) -> Function:
    if not hasattr(null, "items"):
        raise TypeError(f"A Wald test takes values by name or a function of θ, not {null!r}.")
    values = {name: float(value) for name, value in null.items()}
    require_known(values, record.names, "wald_test")
    return lambda theta: {name: theta[name] - value for name, value in values.items()}


def as_arrays(output: Any, function: Callable[..., Any]) -> "OrderedDict[Any, Array]":
    """What a user's function returned, by name and in its order. A lone array is named None."""
    named = output if isinstance(output, Mapping) else {None: output}
    arrays = OrderedDict(
        (key, jnp.asarray(x, dtype=float)) for key, x in named.items() if x is not None
    )
    if not any(array.size for array in arrays.values()):
        raise ValueError(f"The function `{name_of(function)}` returned no numbers.")
    return arrays


def flatten(
    values: Mapping[Any, Any], slopes: Mapping[Any, Any]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """A label, the value and the gradient of each number in `values`."""
    labels = [
        f"{'value' if key is None else key}{list(i) if i else ''}"
        for key, part in values.items()
        for i in np.ndindex(part.shape)
    ]
    gradients = [np.reshape(part, (-1, part.shape[-1])) for part in slopes.values()]
    return labels, np.concatenate([np.ravel(x) for x in values.values()]), np.vstack(gradients)


def is_finite(record: Record, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Whether each value is finite, and so is its derivative in the parameters not fixed."""
    free = [parameter not in record.fixed for parameter in record.names]
    return np.isfinite(values) & np.isfinite(jacobian[:, free]).all(axis=1)


@contextlib.contextmanager
def differentiating(function: Callable[..., Any]) -> Iterator[None]:
    """Explain the error that JAX raises on a function written with NumPy."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot differentiate the function `{name_of(function)}`. "
            "Write it with jax.numpy, not with numpy, math or float()."
        ) from error


def name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", repr(function))


def linearise_at_estimates(
    record: Record, function: Function
) -> tuple[list[str], np.ndarray, np.ndarray]:
    def at(vector: Array) -> Any:
        arrays = as_arrays(function(Theta(vector, tuple(record.names))), function)
        return arrays, arrays

    with differentiating(function):
        slopes, arrays = jax.jacfwd(at, has_aux=True)(jnp.asarray(record.theta))
    labels, values, jacobian = flatten(arrays, slopes)
    finite = is_finite(record, values, jacobian)
    if not finite.all():
        raise ValueError(
            f"The function `{name_of(function)}` or its derivative is not finite at the "
            f"estimates, in {labels[np.argmin(finite)]!r}."
        )
    return labels, values, jacobian
