"""What the engine needs of each kind of model. Nothing else asks which kind it has."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.forms import Kernels
from seesjax.errors import ModelError
from seesjax.kinds.equations import COSTLY
from seesjax.kinds.exact import Reference, reference_of
from seesjax.kinds.memory import require_memory, require_memory_for_system
from seesjax.kinds.problem import Problem
from seesjax.kinds.solvable import Solvable
from seesjax.kinds.system import System
from seesjax.model.base import Data, Row
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.parameters import Theta
from seesjax.model.solution import Fitted
from seesjax.sieves import Basis, PenaltyPoints, Sieve, Table
from seesjax.sieves.points import Rule


class Kind(Kernels, abc.ABC):
    """A model as the engine sees it."""

    name: ClassVar[str]
    by_row: ClassVar[bool] = False
    """Whether each row has its own equilibrium."""
    samples_states: ClassVar[bool] = False
    without_reference: ClassVar[str] = (
        "near the estimate, no exact equilibrium with a concave likelihood was found."
    )
    if_too_coarse: ClassVar[str] = (
        "Try a larger `sieve`, or an exact estimator. On the table, look for several equilibria."
    )
    where_unsolved: ClassVar[str] = ""
    """Which rows may have no equilibrium, beyond those for which a search fails."""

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

    def usable_guess(self, guess: Any, theta: Theta, data: Data) -> Array | None:
        """A fitted p as a start for `equilibrium`, with the model's own guess in place of NaN."""
        return guess

    def covers(self, data: Data, rows: int) -> Array:
        """The rows at which the equilibrium is known."""
        return jnp.ones(rows, dtype=bool)

    def count_coupled(self, fitted: Fitted, sieve: Sieve | None) -> int:
        """How many unknowns the reference of this fit must solve for at once."""
        return fitted.p.size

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

    def has_coordinates(self) -> bool:
        """Whether the states or rows have neighbours, over which p can be smoothed."""
        return True

    def takes_limit(self, data: Data, sieve: Sieve) -> bool:
        """Whether SEES on this sieve should go straight to ω = ∞, unless the user chose ω."""
        return False

    def is_large(self, data: Data, sieve: Sieve) -> bool:
        """Whether `sieve` is a table for which a whole search at ω = ∞ is the cheaper first try."""
        return False

    def projected(self, data: Data, criterion: Criterion, sieve: Sieve, theta: Array) -> Solvable:
        """The equations that hold on `sieve` at ω = ∞. On the table they are the exact ones."""
        return self.system(data, criterion)

    def finer(self, data: Data, sieve: Sieve) -> list[Sieve]:
        """The sieves to try, in order, should the default `sieve` prove too coarse."""
        return [Table()] if isinstance(sieve, Basis) else []

    def reference(
        self,
        data: Data,
        criterion: Criterion,
        sieve: Sieve | None,
        fitted: Fitted,
        theta: Array,
        directions: int = 0,
        information: Array | None = None,
    ) -> Reference:
        """What a fit on `sieve` is checked against. It stays on the branch of the fitted p.

        It may share a kernel for this many `directions`, and take the `information` as known.
        """
        system, start = self.equations(data, criterion, sieve, fitted, theta)
        system = (
            system.sharing(directions, COSTLY) if directions else system.sharing(len(theta) + 1)
        )
        found, p = reference_of(system, start, theta, information)
        return found._replace(found=found.found & self._can_judge(system, sieve, fitted, p, theta))

    def _can_judge(
        self, system: Any, sieve: Sieve | None, fitted: Fitted, p: Array, theta: Array
    ) -> Any:
        """Whether the solution `p` of the reference is accurate enough to judge a fit."""
        return True

    def equations(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> tuple[Solvable, Array]:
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

    def _completed(self, guess: Array, own: Array) -> Array | None:
        # A pseudo-likelihood fits the model's policy form, whose p may have another shape.
        return jnp.where(jnp.isnan(guess), own, guess) if guess.shape == jnp.shape(own) else None

    def example(self, data: Data) -> tuple[int, Theta, Row]:
        """The number of rows, and a θ and a row from which to learn shapes."""
        theta = Theta(jnp.zeros(len(self.model.names)), self.model.names)
        return len(jax.tree.leaves(data)[0]), theta, jax.tree.map(lambda column: column[0], data)
