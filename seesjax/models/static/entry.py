"""A static entry game with private information."""

import functools
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Formula, ModelError, Parameter, SeparableModel
from seesjax.extend import (
    Box,
    Data,
    Frame,
    Row,
    Theta,
    formulas_in,
    maximise,
    require_choice,
    require_full_rank,
    require_variation,
)
from seesjax.models.shocks import SHOCKS, choice_loglik, probability
from seesjax.sieves import BSpline, Sieve, Table


class EntryGame(SeparableModel):
    """Each player enters if ξ − Δ·(expected rivals) + shock > 0, with ξ linear in covariates.

    The unknown p is the vector of indices v = ξ − Δ·(expected rivals). The parameters are each
    term of `market`, each key of `shared`, `<player>:<term>`, and `delta`.

    Args:
        players: For each outcome column, the formula of that player's own covariates.
        market: The formula of covariates whose coefficients are common to all.
        shocks: "logit" or "probit".
        form: "index" measures the residual on the index, and lets the sieve fit only the
            competitive effect. "paper" measures it on probabilities, and lets the sieve fit all
            of v.
        shared: Covariates that differ by player and yet have one coefficient. Each name maps
            every player to a column or a single term, as in
            `{"presence": {"aa": "aa_presence", "dl": "dl_presence"}}`.
    """

    outcomes: tuple[str, ...] = eqx.field(static=True)
    common: Formula
    own: tuple[Formula, ...]
    shared_names: tuple[str, ...] = eqx.field(static=True)
    shared_terms: tuple[tuple[Formula, ...], ...]
    """For each of `shared_names`, each player's term."""
    shocks: str = eqx.field(static=True)
    form: str = eqx.field(static=True)

    _former_sieves: ClassVar = (BSpline(10),)

    def __init__(
        self,
        players: Mapping[str, str],
        market: str = "",
        shocks: str = "logit",
        form: str = "index",
        *,
        shared: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        if not isinstance(players, Mapping) or len(players) < 2:
            raise ModelError("`players` must map at least two outcome columns to their formulas.")
        require_choice(shocks, SHOCKS, "shocks")
        require_choice(form, ("index", "paper"), "form")
        if form == "paper" and len(players) > 2:
            raise ModelError('form="paper" is for two players. Use the default form.')
        self.outcomes, self.shocks, self.form = tuple(players), shocks, form
        self.common = Formula(market, intercept=False)
        self.own = tuple(Formula(text) for text in players.values())
        self.shared_names, self.shared_terms = _read_shared(shared or {}, self.outcomes)
        explained = sorted(set(self.outcomes) & set(self.covariates))
        if explained:
            raise ModelError(f"{explained[0]!r} is an outcome, so no formula may use it.")

    @property
    def covariates(self) -> tuple[str, ...]:
        formulas = formulas_in((self.common, self.shared_terms, self.own))
        return tuple(dict.fromkeys(name for each in formulas for name in each.columns))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        players = zip(self.outcomes, self.own, strict=True)
        own = (f"{player}:{term}" for player, formula in players for term in formula.names)
        return _parameters(*self.common.names, *self.shared_names, *own, "delta")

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
        # Under strong competition the paper's splines are less accurate than the table, and slower.
        return BSpline(10) if self.form == "paper" else Table()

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

    def encode_covariates(self, frame: Frame) -> Data:
        """One design row for each market and player, over all the coefficients."""
        common, own = self.common.matrix(frame), [each.matrix(frame) for each in self.own]
        widths = [common.shape[1] + len(self.shared_names), *(each.shape[1] for each in own)]
        ends = np.cumsum(widths)
        design = np.zeros((frame.n_rows, len(own), ends[-1]))
        for j, matrix in enumerate(own):
            shared = [_one_column(terms[j], frame) for terms in self.shared_terms]
            design[:, j, : ends[0]] = np.hstack([common, *shared])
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


@functools.lru_cache(64)
def _parameters(*names: str) -> tuple[Parameter, ...]:
    return tuple(map(Parameter, names))


def _profit(theta: Theta, row: Row) -> Array:
    """ξ, each player's profit without rivals."""
    return row["design"] @ theta.vector[:-1]


def _read_shared(
    shared: Mapping[str, Mapping[str, str]], players: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[tuple[Formula, ...], ...]]:
    if not isinstance(shared, Mapping) or not all(
        isinstance(terms, Mapping) and set(terms) == set(players) for terms in shared.values()
    ):
        raise ModelError(
            f"`shared` must map each name to a column for each of the players {players}, as in "
            f"{ {'presence': {player: f'{player}_presence' for player in players}} }."
        )
    return tuple(shared), tuple(
        tuple(Formula(terms[player], intercept=False) for player in players)
        for terms in shared.values()
    )


def _one_column(formula: Formula, frame: Frame) -> np.ndarray:
    # Two players' categories need not have the same reference level.
    if len(formula.names) != 1 or "[T." in formula.names[0]:
        raise DataError(
            f"A term in `shared` must be one column of numbers, but {formula.text!r} gives "
            f"{list(formula.names)}."
        )
    return formula.matrix(frame)
