"""The model interface: an equilibrium condition, a log-likelihood and a way to draw.

A model subclasses one of three kinds. It must write `loglik`, and `psi` or `residual`. Every
other method is a hook whose default suits a simple model. Hooks that take a `Frame` run on the
host; the rest are pure JAX.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.parameters import Parameter, Theta
from seesjax.errors import DataError, ModelError
from seesjax.sieves import BSpline, Halton, Observed, PenaltyPoints, Quadrature, Sieve, Table
from seesjax.sieves.polynomial import polynomial_within

if TYPE_CHECKING:
    from seesjax.data.frame import Frame

Data = dict[str, Any]
"""Arrays by name, whose first axis runs over observations."""

Row = dict[str, Array]
"""One observation of `Data`."""

Function = Callable[[Array], Array]
"""p as a function of one continuous state."""


class Model(eqx.Module):
    """What every kind of model shares: parameters, columns and start values.

    The likelihood conditions on the columns in `covariates`, and explains those in `outcomes`.
    """

    if TYPE_CHECKING:
        # Read-only, so that a subclass may use a constant, a field or a property.
        @property
        def parameters(self) -> tuple[Parameter, ...]: ...
        @property
        def covariates(self) -> tuple[str, ...]: ...
        @property
        def outcomes(self) -> tuple[str, ...]: ...
    else:
        parameters: eqx.AbstractVar[tuple[Parameter, ...]]
        covariates: eqx.AbstractVar[tuple[str, ...]]
        outcomes: eqx.AbstractVar[tuple[str, ...]]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `theta.vector`."""
        return tuple(parameter.name for parameter in self.parameters)

    def bind(self, frame: "Frame") -> Self:
        """Settle what only the data can: categories, array sizes. `frame` may lack outcomes."""
        return self

    def encode_covariates(self, frame: "Frame") -> Data:
        """Read the covariates into checked arrays."""
        return {name: frame.numeric(name) for name in self.covariates}

    def encode_outcomes(self, frame: "Frame") -> Data:
        """Read the outcomes into checked arrays."""
        return {name: frame.numeric(name) for name in self.outcomes}

    def check(self, data: Data, free: np.ndarray) -> None:
        """Raise `DataError` if these NumPy arrays cannot identify the parameters marked `free`."""

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        """Turn drawn NumPy arrays back into columns. `data` may hold the outcomes alone."""
        return data

    def calibrate(self, data: Data, weights: Array) -> Self:
        """Fill in what is estimated ahead of θ, such as transition probabilities."""
        return self

    def start(self, data: Data, weights: Array) -> Array:
        """Start values for θ."""
        return jnp.array([parameter.start for parameter in self.parameters], dtype=float)

    def policy_form(self) -> "Model":
        """The same model written so that Ψ is a best response, for pseudo-likelihoods."""
        return self

    def sieve(self) -> Sieve:
        """The default sieve."""
        return Table()

    def domain(self) -> tuple[Any, Any] | None:
        """Lower and upper limits of the sieve's inputs; None takes their range in the data."""
        return None

    def penalty_points(self) -> PenaltyPoints:
        """Where the equilibrium condition is imposed by default."""
        return Observed()

    def draw_outcomes(self, key: Array, p: Any, theta: Theta, data: Data) -> Data:
        """Draw the outcomes of every row of `data`, given the equilibrium `p`."""
        raise missing(self, "draw_outcomes", "simulation")


class SeparableModel(Model):
    """Each row has its own small equilibrium `p`, a scalar or a vector."""

    @abc.abstractmethod
    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row."""

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        """Ψ(p, θ) in one row."""
        raise missing(self, "psi", "this estimator")

    def residual(self, p: Array, theta: Theta, row: Row) -> Array:
        """What the penalty squares: zero in equilibrium, and shaped like `p`."""
        return p - self.psi(p, theta, row)

    def guess(self, theta: Theta, row: Row) -> Array:
        """A first guess of `p` from the row's covariates. It sets the shape of `p`."""
        return jnp.zeros(())

    def sieve_inputs(self, theta: Theta, row: Row) -> Array:
        """Where the sieve is read.

        Shape (D,) gives each element of `p` its own function of these D inputs. Shape (J, D)
        gives the J elements one function, read at J points.
        """
        return jnp.stack([row[name] for name in self.covariates])

    def offset(self, theta: Theta, row: Row) -> Array | None:
        """A known part of `p`. A sieve fits the rest, from zero; the exact table ignores it."""
        return None

    def measurement(self, row: Row) -> Array:
        """An outcome whose mean, given the covariates, is `p`. A kernel first stage smooths it."""
        raise missing(self, "measurement", "a kernel first stage")

    def invert(self, p: Array, row: Row) -> Array:
        """The vector θ at which `p` is this row's equilibrium, for the plug-in estimator."""
        raise missing(self, "invert", "the plug-in estimator")

    def draw_covariates(self, key: Array, n: int) -> Data:
        """Draw the covariates of `n` rows."""
        raise missing(self, "draw_covariates", "simulation without `covariates=`")

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as scalars by name."""
        return _by_element(p)


class FiniteModel(Model):
    """`p` is a table whose first axis runs over finitely many states, coupled by Ψ."""

    @abc.abstractmethod
    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole table."""

    @abc.abstractmethod
    def guess(self, theta: Theta) -> Array:
        """A first guess of the table. It sets its shape, and the equilibrium to simulate."""

    def psi(self, p: Array, theta: Theta) -> Array:
        """Ψ(p, θ) at every state."""
        raise missing(self, "psi", "this estimator")

    def residual(self, p: Array, theta: Theta) -> Array:
        """What the penalty squares: zero in equilibrium, and shaped like `p`."""
        return p - self.psi(p, theta)

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        """Fewer rows, and their weights, that have the same total log-likelihood."""
        return data, weights

    def frequencies(self, data: Data, weights: Array) -> Array:
        """The table estimated from the data alone. If written, estimation starts here."""
        raise missing(self, "frequencies", "a first stage of frequencies")

    def sieve_inputs(self) -> Array | None:
        """The states' coordinates, shape (S, D); None numbers them from 0."""
        return None

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        """Draw the covariates of `n` rows, given the equilibrium."""
        raise missing(self, "draw_states", "simulation without `covariates=`")

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as scalars by name."""
        raise missing(self, "predict", "a counterfactual")


class ContinuousModel(Model):
    """`p` is a function of a continuous state of shape (D,), coupled by Ψ."""

    @abc.abstractmethod
    def loglik(self, p: Function, theta: Theta, row: Row) -> Array:
        """The log-likelihood of one row, given the whole function."""

    @abc.abstractmethod
    def domain(self) -> tuple[Any, Any]:
        """Lower and upper limits of the state."""

    def psi(self, p: Function, theta: Theta, state: Array) -> Array:
        """Ψ(p, θ) at one state."""
        raise missing(self, "psi", "this estimator")

    def residual(self, p: Function, theta: Theta, state: Array) -> Array:
        """What the penalty squares at one state: zero in equilibrium."""
        return p(state) - self.psi(p, theta, state)

    def guess(self, theta: Theta, state: Array) -> Array:
        """A first guess of `p` at one state. It sets the shape of `p`."""
        return jnp.zeros(())

    def state(self, row: Row) -> Array:
        """The state that a row is in."""
        return jnp.stack([row[name] for name in self.covariates])

    def sieve(self) -> Sieve:
        dimensions = state_dimensions(self)
        splines = {1: BSpline(12), 2: BSpline(8)}
        return splines.get(dimensions) or polynomial_within(130, dimensions)

    def penalty_points(self) -> PenaltyPoints:
        return Quadrature() if state_dimensions(self) == 1 else Halton()

    def check(self, data: Data, free: np.ndarray) -> None:
        states = np.reshape(jax.vmap(self.state)(data), (-1, state_dimensions(self)))
        lower, upper = (np.asarray(limit, dtype=float) for limit in self.domain())
        outside = ((states < lower) | (states > upper)).any(axis=1)
        if outside.any():
            raise DataError(
                f"{outside.sum()} row(s) have a state outside the model's domain, {lower} to "
                f"{upper}. The first is {states[outside][0]}, at position {outside.argmax()}."
            )

    def draw_states(self, key: Array, n: int, p: Function, theta: Theta) -> Data:
        """Draw the covariates of `n` rows, given the equilibrium."""
        raise missing(self, "draw_states", "simulation without `covariates=`")

    def predict(self, p: Function, theta: Theta, row: Row) -> Row:
        """What a counterfactual reports for one row, as scalars by name."""
        return _by_element(p(self.state(row)))


def state_dimensions(model: ContinuousModel) -> int:
    """How many elements the state has. A model that writes `state` shows that by its `domain`."""
    if defines(model, "state"):
        return max(jnp.asarray(limit).size for limit in model.domain())
    return len(model.covariates)


def defines(model: Model, method: str) -> bool:
    """Whether the model writes this method itself, rather than leaving the default."""
    owners = (owner for owner in type(model).__mro__ if owner.__module__ != __name__)
    return any(method in vars(owner) for owner in owners)


def missing(model: Model, method: str, purpose: str) -> ModelError:
    """The error for a method that a request needs and the model lacks."""
    return ModelError(f"{type(model).__name__} does not define `{method}`, which {purpose} needs.")


def _by_element(p: Array) -> Row:
    return {"p": p} if p.ndim == 0 else {f"p{j}": value for j, value in enumerate(p.ravel())}
