"""What the engine needs of each kind of model. Nothing else asks which kind it has."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax.errors import ModelError
from seesjax.kinds.exact import reduce
from seesjax.kinds.memory import require_memory, require_memory_for_system
from seesjax.kinds.problem import Problem
from seesjax.kinds.system import Equations, System
from seesjax.model.base import Data, Row
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.parameters import Theta
from seesjax.model.solution import Fitted
from seesjax.numerics.implicit import implicit_root
from seesjax.sieves import Basis, PenaltyPoints, Sieve, Table
from seesjax.sieves.points import Rule


class Reference(NamedTuple):
    """ℓ at the exact equilibrium, or on a finer sieve, with its derivatives in θ."""

    loglik: Array
    gradient: Array
    information: Array
    found: Array


class Kind(abc.ABC):
    """A model as the engine sees it."""

    name: ClassVar[str]
    by_row: ClassVar[bool] = False
    """Whether each row has its own equilibrium."""
    can_pad: ClassVar[bool] = False
    """Whether rows of weight 0 change nothing, on any sieve, but the `by_row` output."""
    samples_states: ClassVar[bool] = False

    def __init__(self, model: Any) -> None:
        self.model = model

    @abc.abstractmethod
    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        """The SEES problem. `theta` sets the sieve's domain where the model gives none."""

    @abc.abstractmethod
    def system(self, data: Data, criterion: Criterion) -> System:
        """The exact equations, or a `ModelError` if there are none."""

    @abc.abstractmethod
    def extent(self, data: Data) -> tuple[int, int, int]:
        """At how many places the sieve is read, in how many dimensions, for how many functions."""

    @abc.abstractmethod
    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        """Arrays that hold the equilibrium nearest `guess`, and whether it was found.

        They are differentiable in θ, and `readable` makes them the p that the model reads.
        """

    def readable(self, equilibrium: Any) -> Any:
        return equilibrium

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        """Refuse a sieve or points that do not suit the model, or would not fit in memory."""
        if isinstance(points, Rule):
            raise ModelError(
                f"{type(points).__name__} points need a sieve whose inputs are the covariates or a "
                f"continuous state. Use Observed() points for {type(self.model).__name__} with "
                f"{sieve.label}."
            )
        if isinstance(sieve, Basis):
            self.require_memory(data, sieve, points, "Table()")
        else:
            require_memory_for_system(self.system(data, unweighted(data)))

    def takes_limit(self, sieve: Sieve) -> bool:
        """Whether SEES on this sieve should go straight to ω = ∞, unless the user chose ω."""
        return False

    def is_matrix_free(self, sieve: Sieve) -> bool:
        """Whether `sieve` is a table whose exact equations are solved with no dense Jacobian."""
        return False

    def projected(self, data: Data, criterion: Criterion, sieve: Sieve, theta: Array) -> Equations:
        """The equations that hold on `sieve` at ω = ∞. On the table they are the exact ones."""
        return self.system(data, criterion)

    def finer(self, data: Data, sieve: Sieve) -> list[Sieve]:
        """The sieves to try, in order, should the default `sieve` prove too coarse."""
        return [Table()] if isinstance(sieve, Basis) else []

    def reference(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> Reference:
        """What a fit on `sieve` is checked against. It stays on the branch of the fitted p."""
        return reference_of(*self.equations(data, criterion, sieve, fitted, theta), theta)[0]

    def equations(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> tuple[Equations, Array]:
        """The exact equations, or what stands in for them, and a start near the fitted p."""
        system = self.system(data, criterion)
        start = system.guess(theta)
        # A pseudo-likelihood may have fitted the model's policy form, whose p is another object.
        if fitted.p.shape == system.unstack(start).shape:
            start = fitted.p.reshape(start.shape)
        return system, start

    def require_memory(
        self, data: Data, sieve: Basis, points: PenaltyPoints, other: str, width: int | None = None
    ) -> None:
        """Refuse a basis that would not fit. `width` is the numbers held for each place."""
        places, dimensions, functions = self.extent(data)
        size = functions * sieve.count(dimensions)
        places += points.count(sieve, dimensions) if isinstance(points, Rule) else 0
        require_memory(
            size**2 + places * (width or size),
            f"{sieve.label} has {size:,} coefficients in {dimensions} dimension(s), and",
            f"Use a smaller sieve, or {other}.",
        )

    def example(self, data: Data) -> tuple[int, Theta, Row]:
        """The number of rows, and a θ and a row from which to learn shapes."""
        theta = Theta(jnp.zeros(len(self.model.names)), self.model.names)
        return len(jax.tree.leaves(data)[0]), theta, jax.tree.map(lambda column: column[0], data)


def reference_of(system: Equations, start: Array, theta: Array) -> tuple[Reference, Array]:
    """ℓ and its derivatives at the solution nearest `start`, and that solution."""
    solved = system.solve(start, theta)
    found = reduce(system, solved.point, theta, solved.factor)
    exact = Reference(found.value, found.gradient, found.information, jnp.all(solved.found))
    return exact, solved.point


def differentiable_root(
    system: Equations, theta: Array, guess: Array | None = None
) -> tuple[Array, Array]:
    """The system's solution as a function of θ, and in which blocks it was found."""
    held = lax.stop_gradient(theta)
    start = system.guess(held)
    start = start if guess is None else lax.stop_gradient(jnp.reshape(guess, start.shape))
    roots = system.solve(start, held)
    p = jnp.where(roots.found[:, None], roots.point + roots.step, jnp.nan)
    return implicit_root(system.condition, p, theta, roots.factor), roots.found
