"""A static entry game with private information."""

import copy
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.model import Data, Row
from seesjax.core.parameters import Parameter, Theta
from seesjax.core.separable import SeparableModel
from seesjax.data.checks import require_full_rank, require_variation
from seesjax.data.frame import Frame
from seesjax.data.matrices import BoundFormula, bind_formula, formula_columns, formula_names
from seesjax.errors import ModelError
from seesjax.models.shocks import SHOCKS, choice_loglik, probability
from seesjax.sieves import BSpline, Sieve, Table
from seesjax.solvers.box import Box, maximise
from seesjax.support.arguments import require_choice


class EntryGame(SeparableModel):
    """Each player enters if ξ − Δ·(expected rivals) + shock > 0, with ξ linear in covariates.

    The unknown p is the vector of indices v = ξ − Δ·(expected rivals).

    Args:
        players: For each outcome column, the formula of that player's own covariates.
        market: The formula of covariates whose coefficients are common to all.
        shocks: "logit" or "probit".
        form: "index" measures the residual on the index, and lets the sieve fit only the
            competitive effect. "paper" measures it on probabilities, and lets the sieve fit all
            of v.
    """

    outcomes: tuple[str, ...] = eqx.field(static=True)
    formulas: tuple[str, ...] = eqx.field(static=True)
    """The market's formula, then each player's."""
    shocks: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    bound: tuple[BoundFormula, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        players: Mapping[str, str],
        market: str = "",
        shocks: str = "logit",
        form: str = "index",
    ) -> None:
        if not isinstance(players, Mapping) or len(players) < 2:
            raise ModelError("`players` must map at least two outcome columns to their formulas.")
        require_choice(shocks, SHOCKS, "shocks")
        require_choice(form, ("index", "paper"), "form")
        if form == "paper" and len(players) > 2:
            raise ModelError('form="paper" is for two players. Use the default form.')
        self.outcomes, self.formulas = tuple(players), (market, *players.values())
        self.shocks, self.form, self.bound = shocks, form, None
        explained = sorted(set(self.outcomes) & set(self.covariates))
        if explained:
            raise ModelError(f"{explained[0]!r} is an outcome, so no formula may use it.")

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for each in self.formulas for c in formula_columns(each)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if self.bound is None:
            terms = [formula_names(each, intercept=k > 0) for k, each in enumerate(self.formulas)]
        else:
            terms = [each.names for each in self.bound]
        own = (
            f"{player}:{t}" for player, ts in zip(self.outcomes, terms[1:], strict=True) for t in ts
        )
        return tuple(Parameter(name) for name in (*terms[0], *own, "delta"))

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        entering = probability(p, self.shocks)
        rivals = entering[::-1] if len(p) == 2 else entering.sum() - entering
        return _profit(theta, row) - theta["delta"] * rivals

    def residual(self, p: Array, theta: Theta, row: Row) -> Array:
        response = self.psi(p, theta, row)
        if self.form == "paper":
            return probability(p, self.shocks) - probability(response, self.shocks)
        return p - response

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return choice_loglik(p, row["entered"], self.shocks).sum()

    def guess(self, theta: Theta, row: Row) -> Array:
        return self.psi(_profit(theta, row), theta, row)

    def sieve(self) -> Sieve:
        # A tensor product over more than two indices is too large, and the table costs little.
        return BSpline(10) if len(self.outcomes) == 2 else Table()

    def sieve_inputs(self, theta: Theta, row: Row) -> Array:
        """A player's own index first, then its rivals', each squeezed into (0, 1)."""
        # Centring on an even chance of meeting each rival makes the function much smoother.
        centre = 0 if self.form == "paper" else theta["delta"] * (len(self.outcomes) - 1) / 2
        squeezed = probability(_profit(theta, row) - centre, self.shocks)
        if len(squeezed) == 2:
            return jnp.stack([squeezed, squeezed[::-1]], axis=1)
        return jnp.stack([jnp.roll(squeezed, -k) for k in range(len(squeezed))], axis=1)

    def domain(self) -> tuple[float, float]:
        return 0.0, 1.0

    def offset(self, theta: Theta, row: Row) -> Array | None:
        return None if self.form == "paper" else _profit(theta, row)

    def start(self, data: Data, weights: Array) -> Array:
        """Each player's choice on its own, as if Δ were 0."""

        def loglik(coefficients: Array) -> Array:
            terms = choice_loglik(data["design"] @ coefficients, data["entered"], self.shocks)
            return jnp.sum(weights[:, None] * terms)

        size = data["design"].shape[-1]
        fit = maximise(loglik, jnp.zeros(size), Box.unbounded(size), tolerance=1.0, max_steps=15)
        return jnp.append(fit.point, 0.0)

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        return {"entered": jax.random.bernoulli(key, probability(p, self.shocks))}

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        return dict(zip(self.outcomes, probability(p, self.shocks), strict=True))

    def bind(self, frame: Frame) -> Self:
        bound = (bind_formula(each, frame, intercept=k > 0) for k, each in enumerate(self.formulas))
        model = copy.copy(self)
        # `eqx.tree_at` cannot reach a static field.
        object.__setattr__(model, "bound", tuple(bound))
        return model

    def encode_covariates(self, frame: Frame) -> Data:
        """One design row for each market and player, over all the coefficients."""
        market, *own = (each.matrix(frame) for each in self.bound or self.bind(frame).bound or ())
        ends = np.cumsum([matrix.shape[1] for matrix in (market, *own)])
        design = np.zeros((frame.n_rows, len(own), ends[-1]))
        design[:, :, : ends[0]] = market[:, None]
        for j, matrix in enumerate(own):
            design[:, j, ends[j] : ends[j + 1]] = matrix
        return {"design": design}

    def encode_outcomes(self, frame: Frame) -> Data:
        return {"entered": np.column_stack([frame.binary(name) for name in self.outcomes])}

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        return dict(zip(self.outcomes, data["entered"].T.astype(np.int64), strict=True))

    def check(self, data: Data, free: np.ndarray) -> None:
        for name, entered in zip(self.outcomes, data["entered"].T, strict=True):
            require_variation(entered, name)
        stacked = data["design"].reshape(data["entered"].size, -1)
        names = [name for name, is_free in zip(self.names, free[:-1], strict=False) if is_free]
        require_full_rank(stacked if free[:-1].all() else stacked[:, free[:-1]], names)


def _profit(theta: Theta, row: Row) -> Array:
    """ξ, each player's profit without rivals."""
    return row["design"] @ theta.vector[:-1]
