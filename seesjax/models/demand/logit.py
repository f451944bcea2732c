"""Logit demand with random coefficients (Berry, Levinsohn and Pakes 1995; Nevo 2000)."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Formula, ModelError, Parameter, SeparableModel
from seesjax.extend import (
    INTERCEPT,
    MEMBERS,
    PRESENT,
    SOURCE,
    Data,
    Frame,
    Row,
    Theta,
    by_market,
    flat,
    instruments_of,
    linalg,
    over_markets,
    require_count,
    require_independent,
)
from seesjax.models.demand.agents import Agents
from seesjax.models.demand.shares import Choices

# At the start, each random term spreads utility by this standard deviation.
_FIRST_SPREAD = 0.5


class LogitDemand(SeparableModel):
    """Agent i gets δⱼ + μᵢⱼ + a logit shock from product j, and a shock alone from buying none.

    Mean utility δ is linear in characteristics, plus a quality ξ that is orthogonal to the
    instruments. μ sums each random term times σ·(the agent's node) + π·(their demographics).
    The unknown p is the δ at which a market's shares are those observed.

    Args:
        linear: The formula of mean utility.
        endogenous: The columns that may be correlated with ξ. Every linear term that reads none
            of them is its own instrument.
        instruments: The formula of the excluded instruments.
        absorb: Columns whose fixed effects are absorbed, as in "product + quarter".
        random: The formula of the terms that get a σ.
        demographics: For a term, the formula of the agents' columns that shift its coefficient.
        market: The column that labels the markets, here and in `agents`.
        shares: The column of market shares.
        agents: A frame with `weights`, a column `nodes<k>` for the k-th random term, and the
            demographics. Without the `market` column they serve in every market. By default,
            a quadrature rule for normal tastes.
        nodes: The Gauss–Hermite nodes for each random term, if there are no `agents`.
        quality: In simulation, a column with the part of ξ that comes with the covariates.
        quality_sd: In simulation, the standard deviation of the rest of ξ, which is normal.
    """

    linear: Formula
    random: Formula
    shifted: tuple[Formula, ...]
    """The terms that have demographics and no σ."""
    excluded: Formula
    agents: Agents = eqx.field(repr=False)
    quality_sd: Any
    interactions: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The term and the demographic of each π."""
    endogenous: tuple[str, ...] = eqx.field(static=True)
    absorb: tuple[str, ...] = eqx.field(static=True)
    market: str = eqx.field(static=True)
    shares: str = eqx.field(static=True)
    quality: str | None = eqx.field(static=True)
    by_rule: bool = eqx.field(static=True)
    _market_arrays: ClassVar = ("agent_weights", "traits")

    def __init__(
        self,
        linear: str,
        *,
        endogenous: str | Sequence[str] | None = None,
        instruments: str | None = None,
        absorb: str | Sequence[str] | None = None,
        random: str | None = None,
        demographics: Mapping[str, str] | None = None,
        market: str = "market_ids",
        shares: str = "shares",
        agents: Any = None,
        nodes: int | None = None,
        quality: str | None = None,
        quality_sd: float = 1.0,
    ) -> None:
        self.endogenous, self.absorb = _columns(endogenous), _columns(absorb)
        self.linear = Formula(linear, intercept=not self.absorb)
        self.random = Formula(random or "0")
        self.excluded = Formula(instruments or "0", intercept=False)
        self.market, self.shares, self.by_rule = market, shares, agents is None
        self.quality, self.quality_sd = quality, np.asarray(quality_sd, dtype=float)
        if not isinstance(demographics or {}, Mapping):
            raise ModelError('`demographics` maps terms to formulas, as in {"prices": "income"}.')
        shifts = {INTERCEPT if k == "1" else k: v for k, v in (demographics or {}).items()}
        self.shifted = tuple(
            Formula("1" if term == INTERCEPT else f"0 + {term}")
            for term in shifts
            if term not in self.random.names
        )
        read = {name for each in (self.linear, *self.varying) for name in each.columns}
        if unread := [name for name in self.endogenous if name not in read]:
            raise ModelError(f"`endogenous` names {unread[0]!r}, which no term of utility reads.")
        if suspect := [name for name in self.endogenous if name in self.excluded.columns]:
            raise ModelError(f"{suspect[0]!r} is endogenous, so no instrument may read it.")
        self.agents, self.interactions = _agents(agents, nodes, market, self.random, shifts)

    @property
    def market_column(self) -> str:
        return self.market

    @property
    def covariates(self) -> tuple[str, ...]:
        columns = (c for f in (self.linear, *self.varying, self.excluded) for c in f.columns)
        return tuple(dict.fromkeys([self.market, *self.absorb, *columns]))

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.shares,)

    @property
    def instrument_columns(self) -> dict[str, tuple[str, ...]]:
        own = [self.linear.names[j] for j in self._exogenous]
        return {"z": (*own, *(name for name in self.excluded.names if name not in own))}

    @property
    def absorbed_columns(self) -> tuple[str, ...]:
        others = ("groups",) if set(self.absorb) - {self.market} else ()
        return (*others, self.market) if self.market in self.absorb else others

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # A symmetric rule cannot tell σ from −σ. Drawn nodes can.
        least = 0.0 if self.by_rule else -np.inf
        return (
            *(Parameter(name) for name in self.linear.names),
            *(Parameter(f"sigma:{term}", _FIRST_SPREAD, least) for term in self.random.names),
            *(Parameter(f"pi:{term}:{name}") for term, name in self.interactions),
        )

    @property
    def varying(self) -> tuple[Formula, ...]:
        """The formulas of the terms whose coefficients differ among agents."""
        return (self.random, *self.shifted)

    # The economics

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        """Berry's contraction on the odds against the outside good. One step solves a logit."""
        if "log_odds" not in row:
            # With no shares to invert, as in simulation, the covariates alone give δ.
            return row["x"] @ self.coefficients(theta) + row.get("quality", 0.0)
        inside, outside = self.choices(p, theta, row).log_shares(self.masses(row))
        return row[PRESENT] * (p + row["log_odds"] - (inside - outside))

    def moments(self, p: Array, theta: Theta, row: Row) -> Array:
        return p - row["x"] @ self.coefficients(theta)

    def choices(self, delta: Array, theta: Theta, row: Row) -> Choices:
        """Every agent's choices in one market."""
        return Choices.at(delta, row["varying"] @ self.tastes(theta, row), row[PRESENT])

    def coefficients(self, theta: Theta) -> Array:
        """Those of mean utility."""
        return theta.vector[: len(self.linear.names)]

    def tastes(self, theta: Theta, row: Row) -> Array:
        """How far each agent's coefficients are from the mean: (varying terms, agents)."""
        loadings = self._owners * theta.vector[None, len(self.linear.names) :]
        return loadings @ row.get("traits", self.agents.traits).T

    def masses(self, row: Row) -> Array:
        """The agents' weights."""
        return row.get("agent_weights", self.agents.weights)

    # Simulation

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        def market(delta: Array, row: Row) -> Data:
            inside, outside = self.choices(delta, theta, row).log_shares(self.masses(row))
            return {"shares": jnp.exp(inside), "log_odds": row[PRESENT] * (inside - outside)}

        return jax.vmap(market)(p + self.quality_sd * jax.random.normal(key, p.shape), data)

    # Hints to the solver

    def guess(self, theta: Theta, row: Row) -> Array:
        if "log_odds" not in row:
            return jnp.zeros_like(row[PRESENT])
        masses = self.masses(row)
        typical = row["varying"] @ (self.tastes(theta, row) @ masses) / masses.sum()
        return self.psi(row["log_odds"] - typical, theta, row)

    def start(self, data: Data, weights: Array) -> Array:
        """A modest spread in each random term, and two-stage least squares for the rest."""
        counted, size = weights / weights.sum(), len(self.linear.names)
        varying = flat(data["varying"], data)[:, : len(self.random.names)]
        spreads = jnp.sqrt(counted @ (varying - (counted @ varying)[None]) ** 2)
        sizes = jnp.sqrt(counted @ varying**2)
        sigma = _FIRST_SPREAD / jnp.where(spreads > 1e-8 * sizes, spreads, sizes)
        theta = jnp.zeros(len(self.names)).at[size : size + len(sigma)].set(sigma)
        if size == 0:
            return theta
        delta = over_markets(lambda row: self.guess(Theta(theta, self.names), row), data)
        z = jnp.asarray(instruments_of(self, data, weights))
        weighted, x = (counted[:, None] * z).T, flat(data["x"], data)
        root = linalg.inverse_root(weighted @ z, jnp.ones(z.shape[1], dtype=bool))[0].T
        left, right = root @ (weighted @ x), root @ (weighted @ delta)
        half, _ = linalg.inverse_root(left.T @ left, jnp.ones(size, dtype=bool))
        return theta.at[:size].set(half @ (half.T @ (left.T @ right)))

    def mirrors(self, theta: Theta) -> Array:
        """Each σ with its sign turned. Drawn nodes are nearly symmetric, so each has an optimum."""
        count = 0 if self.by_rule else len(self.random.names)
        size = len(self.linear.names)
        images = theta.vector[None] * (1 - 2 * np.eye(count, len(self.names), size))
        return images.at[:, :size].set(jnp.nan)

    # Reading data

    def drop_missing(self, frame: Frame, columns: Sequence[str]) -> Frame:
        """A product that lacks only an instrument keeps its share. Otherwise its market goes."""
        read = {name for each in (self.linear, *self.varying) for name in each.columns}
        spare = [x for x in self.excluded.columns if x not in {*read, *self.absorb, self.market}]
        frame = super().drop_missing(frame, [name for name in columns if name not in spare])
        return frame.unscore_missing(spare)

    def bind(self, frame: Frame) -> Self:
        model = super().bind(frame)
        for each in model.varying:
            if each.names != Formula(each.text).names:
                raise ModelError(
                    f"Each random term must be one numeric column, but {each.text!r} gives "
                    f"{', '.join(each.names)}. Make a column for each dummy."
                )
        return model

    def characteristics(self, frame: Frame) -> Data:
        """The matrices of utility, with a row for each product."""
        varying = np.hstack([each.matrix(frame) for each in self.varying])
        return {"x": self.linear.matrix(frame), "varying": varying}

    def encode_covariates(self, frame: Frame) -> Data:
        arrays = self.characteristics(frame)
        own = [self.linear.names[j] for j in self._exogenous]
        extra = [j for j, name in enumerate(self.excluded.names) if name not in own]
        excluded = self.excluded.matrix(frame)[:, extra]
        arrays["z"] = np.hstack([arrays["x"][:, self._exogenous], excluded])
        if others := [frame.labels(name) for name in self.absorb if name != self.market]:
            arrays["groups"] = np.column_stack(others)
        if self.market in self.absorb:
            arrays[self.market] = frame.labels(self.market)
        if self.quality is not None:
            arrays["quality"] = frame.numeric(self.quality)
        data = by_market(self.market, frame, arrays)
        return data | self._agents_of(frame, data)

    def encode_outcomes(self, frame: Frame) -> Data:
        shares, markets = frame.numeric(self.shares), frame.categorical(self.market)
        labels = markets.categories.tolist()
        if (shares <= 0).any():
            first = np.argmax(shares <= 0)
            raise DataError(
                f"Shares must be positive, but market {labels[markets.codes[first]]!r} has "
                f"{shares[first]:.15g} in column {self.shares!r}, {frame.where(shares <= 0)}."
            )
        data = by_market(self.market, frame, {"shares": shares})
        sums = np.bincount(markets.codes, shares)
        # Importance weights need not sum to 1, and no δ gives shares beyond their sum.
        wholes = np.broadcast_to(self.masses(self._agents_of(frame, data)).sum(-1), sums.shape)
        full = sums >= np.minimum(wholes, 1) * (1 - 1e-12)
        if full.any():
            first = np.argmax(full)
            whole = "1" if wholes[first] > 1 - 1e-9 else f"its agents' weights ({wholes[first]:g})"
            raise DataError(
                f"The shares of market {labels[first]!r} sum to {sums[first]:.6g}. They must sum "
                f"to less than {whole}, which leaves a share for the outside good."
            )
        odds = data[PRESENT] * np.log(data["shares"] / (wholes - sums)[:, None])
        return {"shares": data["shares"], "log_odds": odds}

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        return {self.shares: data["shares"]}

    def check(self, data: Data, free: np.ndarray) -> None:
        (columns,) = np.nonzero(free[: len(self.linear.names)])
        names, used = [self.linear.names[j] for j in columns], data[MEMBERS].ravel() >= 0
        x = flat(data["x"], data)[:, columns]
        require_independent(self, data, x, names, "linear terms", used)

    def _agents_of(self, frame: Frame, data: Data) -> Data:
        labels = frame.categorical(SOURCE if SOURCE in frame else self.market)
        return self.agents.of(np.asarray(labels)[data[MEMBERS][:, 0]])

    @property
    def _exogenous(self) -> list[int]:
        """The linear columns that are their own instruments."""
        longest_first = sorted(map(re.escape, self.linear.columns), key=len, reverse=True)
        column = re.compile(rf"(?<![\w.])(?:{'|'.join(longest_first)})(?!\w)")
        read = (set(column.findall(name)) for name in self.linear.names)
        return [j for j, columns in enumerate(read) if columns.isdisjoint(self.endogenous)]

    @property
    def _owners(self) -> np.ndarray:
        """1 where a σ or a π (columns) belongs to a varying term (rows)."""
        count = len(self.random.names)
        extra = [term for term, _ in self.interactions if term not in self.random.names]
        terms = [*self.random.names, *dict.fromkeys(extra)]
        owners = [*range(count), *(terms.index(term) for term, _ in self.interactions)]
        return np.eye(len(terms))[:, owners]


def _columns(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Columns written as a sum or as a list."""
    if not isinstance(names, str):
        return tuple(names or ())
    if ":" in names or "*" in names:
        raise ModelError(f"{names!r} must be a sum of columns. Make a column for an interaction.")
    return Formula(names).columns


def _agents(
    table: Any, nodes: int | None, market: str, random: Formula, shifts: Mapping[str, str]
) -> tuple[Agents, tuple[tuple[str, str], ...]]:
    """The agents, and the term and the demographic of each π."""
    if table is None:
        if shifts:
            raise ModelError("`demographics` reads columns of `agents`, so give that frame.")
        if nodes is not None:
            require_count(nodes, 2, "nodes")
        return Agents.by_rule(len(random.names), nodes), ()
    if nodes is not None:
        raise ModelError("`nodes` sizes the built-in rule, which `agents` replaces. Give one.")
    try:
        frame = Frame(table)
        bound = {term: Formula(text, intercept=False).bind(frame) for term, text in shifts.items()}
        agents = Agents.read(frame, market, len(random.names), list(bound.values()))
    except DataError as error:
        raise DataError(f"In `agents`: {error}") from None
    return agents, tuple((term, name) for term, each in bound.items() for name in each.names)
