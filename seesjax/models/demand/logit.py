"""Logit demand with random coefficients (Berry, Levinsohn and Pakes 1995; Nevo 2000)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import Formula, ModelError, Parameter, SeparableModel
from seesjax.extend import (
    INTERCEPT,
    MEMBERS,
    PRESENT,
    Data,
    Frame,
    Row,
    Theta,
    flat,
    require_independent,
)
from seesjax.models.demand import arguments, bertrand, doubts, drawing, reading, starting
from seesjax.models.demand.agents import Agents
from seesjax.models.demand.bertrand import Market
from seesjax.models.demand.micro import MicroSurvey, Surveys
from seesjax.models.demand.prices import PriceTerms
from seesjax.models.demand.shares import Choices, NestedChoices, Nests, choose
from seesjax.models.demand.supply import Supply
from seesjax.models.demand.tastes import FIRST_SPREAD, Tastes

_HIGHEST_RHO = 0.99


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
        correlated: Whether σ is a lower triangular root, and not only a diagonal.
        lognormal: The random terms whose coefficient is exp(`mu` + σ·node + π·demographics).
        nests: The column that puts each product in a nest, within which shocks share `rho`.
        costs: The formula of marginal cost. With it, firms' Bertrand pricing is estimated too.
        cost_instruments: The formula of the cost equation's excluded instruments.
        log_costs: Whether `costs` explains the logarithm of marginal cost.
        prices: The column of prices.
        firm: The column that says who owns each product.
        surveys: Each `MicroSurvey`, whose means are further moments.
        demographics: For a term, the formula of the agents' columns that shift its coefficient.
        market: The column that labels the markets, here and in `agents`.
        shares: The column of market shares.
        agents: A frame with `weights`, a column `nodes<k>` for the k-th random term, and the
            demographics. Without the `market` column they serve in every market. By default,
            a quadrature rule for normal tastes.
        nodes: The Gauss–Hermite nodes for each random term, if there are no `agents`.
        quality: In simulation, a column with the part of ξ that comes with the covariates.
        quality_sd: In simulation, the standard deviation of the rest of ξ, which is normal.
        cost_sd: In simulation, the standard deviation of the normal shock to costs.
        shock_correlation: In simulation, the correlation of those two shocks.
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
    correlated: bool = eqx.field(static=True)
    lognormal: tuple[str, ...] = eqx.field(static=True)
    nests: str | None = eqx.field(static=True)
    prices: str = eqx.field(static=True)
    firm: str = eqx.field(static=True)
    supply: Supply | None
    micro: Surveys | None
    _market_arrays: ClassVar = ("agent_weights", "traits", "covered")

    def __init__(
        self,
        linear: str,
        *,
        endogenous: str | Sequence[str] | None = None,
        instruments: str | None = None,
        absorb: str | Sequence[str] | None = None,
        random: str | None = None,
        correlated: bool = False,
        lognormal: str | Sequence[str] = (),
        nests: str | None = None,
        costs: str | None = None,
        cost_instruments: str | None = None,
        log_costs: bool = False,
        prices: str = "prices",
        firm: str = "firm_ids",
        surveys: MicroSurvey | Sequence[MicroSurvey] = (),
        demographics: Mapping[str, str] | None = None,
        market: str = "market_ids",
        shares: str = "shares",
        agents: Any = None,
        nodes: int | None = None,
        quality: str | None = None,
        quality_sd: float = 1.0,
        cost_sd: float = 0.1,
        shock_correlation: float = 0.0,
    ) -> None:
        self.endogenous, self.absorb = arguments.columns(endogenous), arguments.columns(absorb)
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
        self.correlated, self.nests, self.prices, self.firm = bool(correlated), nests, prices, firm
        self.lognormal = (lognormal,) if isinstance(lognormal, str) else tuple(lognormal)
        if others := [term for term in self.lognormal if term not in self.random.names]:
            raise ModelError(f"`lognormal` names {others[0]!r}, which is no term of `random`.")
        self.supply = arguments.supply(
            costs, cost_instruments, log_costs, cost_sd, shock_correlation
        )
        surveys = [surveys] if isinstance(surveys, MicroSurvey) else surveys
        self.micro = Surveys.of(surveys) if surveys else None
        self.agents, self.interactions = arguments.agents(
            agents, nodes, market, self.random, shifts, self.micro
        )

    def __check_init__(self) -> None:
        costs = (self.supply.costs,) if self.supply else ()
        read = {*self.utility_columns, *(name for each in costs for name in each.columns)}
        if unread := [name for name in self.endogenous if name not in read]:
            raise ModelError(f"`endogenous` names {unread[0]!r}, which no term of utility reads.")
        if suspect := [name for name in self.suspects if name in self._instrument_sources]:
            raise ModelError(f"{suspect[0]!r} is endogenous, so no instrument may read it.")
        if self.nests and self.micro and any(each.reads_second for each in self.micro.moments):
            raise ModelError("Micro moments of second choices are not available with `nests`.")

    @property
    def market_column(self) -> str:
        return self.market

    @property
    def covariates(self) -> tuple[str, ...]:
        columns = [self.market, *self.absorb, *self._described, *self._instrument_sources]
        return tuple(dict.fromkeys(columns))

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (self.shares,)

    @property
    def instrument_columns(self) -> dict[str, tuple[str, ...]]:
        sides = {"z": (self.linear, self.excluded)}
        if self.supply is not None:
            sides["cost_z"] = self.supply.costs, self.supply.excluded
        return {name: reading.instrument_names(*x, self.suspects) for name, x in sides.items()}

    @property
    def instrument_equations(self) -> dict[str, int] | None:
        return {"z": 0, "cost_z": 1} if self.supply or self.micro else None

    @property
    def absorbed_columns(self) -> tuple[str, ...]:
        others = ("groups",) if set(self.absorb) - {self.market} else ()
        return (*others, self.market) if self.market in self.absorb else others

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # A symmetric rule cannot tell σ from −σ. Drawn nodes can.
        spread, own = (FIRST_SPREAD, 0.0 if self.by_rule else -np.inf), self.layout.diagonal
        return (
            *map(Parameter, self.linear.names),
            *(Parameter(x, *spread * bool(j in own)) for j, x in enumerate(self.layout.names)),
            *([Parameter("rho", 0.5, 0.0, _HIGHEST_RHO)] if self.nests else []),
            *map(Parameter, self.supply.names if self.supply else ()),
        )

    @property
    def varying(self) -> tuple[Formula, ...]:
        """The formulas of the terms whose coefficients differ among agents."""
        return (self.random, *self.shifted)

    @property
    def layout(self) -> Tastes:
        """How the parameters make those coefficients differ."""
        return Tastes(self.random.names, self.interactions, self.correlated, self.lognormal)

    @property
    def utility_columns(self) -> list[str]:
        """The data's columns that utility reads."""
        return [name for each in (self.linear, *self.varying) for name in each.columns]

    @property
    def suspects(self) -> tuple[str, ...]:
        """The endogenous columns. Where firms set prices, those include prices and shares."""
        return (*self.endogenous, self.prices, self.shares) if self.supply else self.endogenous

    # The economics

    def psi(self, p: Array, theta: Theta, row: Row) -> Array:
        """Berry's contraction on the odds against the outside good. One step solves a logit."""
        if "log_odds" not in row:
            # With no shares to invert, as in simulation, the covariates alone give δ.
            return row["x"] @ self.coefficients(theta) + row.get("quality", 0.0)
        inside, outside = self.choices(p, theta, row).log_shares(self.masses(row))
        gap = row["log_odds"] - (inside - outside)
        return row[PRESENT] * (p + ((1 - theta["rho"]) * gap if self.nests else gap))

    def moments(self, p: Array, theta: Theta, row: Row) -> Array:
        """Unobserved quality ξ, and with a supply side the cost shock beside it."""
        quality = p - row["x"] @ self.coefficients(theta)
        if self.supply is None:
            return quality
        costs = bertrand.costs(self.market_at(p, theta, row), row["firms"])
        shock = self.supply.index(costs, row["prices"]) - self.cost_index(theta, row)
        return jnp.column_stack([quality, row[PRESENT] * shock])

    @property
    def pools_markets(self) -> bool:
        return self.micro is not None

    def pooled_terms(self, p: Array, theta: Theta, row: Row) -> Any:
        assert self.micro is not None
        chances = self.choices(p, theta, row).probabilities(row[PRESENT])
        agents = row.get("traits", self.agents.traits)[:, -row["surveyed"].shape[-1] :]
        sums = self.micro.sums(chances, self.masses(row), agents, row["surveyed"], row["covered"])
        return sums, row["reported"][0] if "reported" in row else 0.0, 1.0

    def pooled_moments(self, sums: Any) -> tuple[Array, Array]:
        assert self.micro is not None
        masses, reported, markets = sums
        means, variance = self.micro.means(masses)
        return reported / markets - means, variance

    def choices(self, delta: Array, theta: Theta, row: Row) -> Choices | NestedChoices:
        """Every agent's choices in one market."""
        mu = row["varying"] @ self.tastes(theta, row)
        return choose(delta, mu, row[PRESENT], self._nests(theta, row))

    def market_at(self, delta: Array, theta: Theta, row: Row) -> Market:
        """One market as its firms see it, from a row that has the arrays of `PriceTerms`."""
        tastes, terms = self.tastes(theta, row), PriceTerms.of(row)
        each = jnp.vstack([jnp.outer(self.coefficients(theta), jnp.ones(tastes.shape[1])), tastes])
        buyers = self.masses(row), row[PRESENT], self._nests(theta, row)
        return Market(delta, row["varying"] @ tastes, each, terms, terms.listed, *buyers)

    def coefficients(self, theta: Theta) -> Array:
        """Those of mean utility."""
        return theta.vector[: len(self.linear.names)]

    def tastes(self, theta: Theta, row: Row) -> Array:
        """How far each agent's coefficients are from the mean: (varying terms, agents)."""
        values = theta.vector[len(self.linear.names) :][: len(self.layout.names)]
        return self.layout.of(values, jnp.asarray(row.get("traits", self.agents.traits)))

    def masses(self, row: Row) -> Array:
        """The agents' weights."""
        return row.get("agent_weights", self.agents.weights)

    def cost_index(self, theta: Theta, row: Row) -> Array:
        """The part of marginal cost, or of its logarithm, that the formula explains."""
        return row["cost_x"] @ theta.vector[len(theta.vector) - row["cost_x"].shape[1] :]

    # Simulation

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        return drawing.draw(self, key, p, theta, data)

    # Hints to the solver

    def guess(self, theta: Theta, row: Row) -> Array:
        if "log_odds" not in row:
            return jnp.zeros_like(row[PRESENT])
        masses, odds = self.masses(row), row["log_odds"]
        if self.nests:
            in_nest = row["nests"] @ (row["shares"] * row[PRESENT] @ row["nests"])
            odds = odds - theta["rho"] * jnp.log(row["shares"] / in_nest)
        typical = row["varying"] @ (self.tastes(theta, row) @ masses) / masses.sum()
        return self.psi(odds - typical, theta, row)

    def start(self, data: Data, weights: Array) -> Array:
        return starting.start(self, data, weights)

    def mirrors(self, theta: Theta) -> Array:
        """Each node's sign turned. Drawn nodes are nearly symmetric, so each has an optimum."""
        signs, size = self.layout.signs()[: 0 if self.by_rule else None], len(self.linear.names)
        images = jnp.tile(theta.vector, (len(signs), 1))
        images = images.at[:, size : size + signs.shape[1]].multiply(signs)
        if self.supply is None:
            return images.at[:, :size].set(jnp.nan)
        images = images.at[:, np.array(reading.exogenous(self.linear, self.suspects), int)].set(
            jnp.nan
        )
        return images.at[:, len(self.names) - len(self.supply.names) :].set(jnp.nan)

    def notes_on(self, result: Any) -> Iterator[str]:
        return doubts.of_fit(self, result)

    # Reading data

    def drop_missing(self, frame: Frame, columns: Sequence[str]) -> Frame:
        """A product that lacks only an instrument keeps its share. Otherwise its market goes."""
        read = {*self._described, *self.absorb, self.market}
        spare = [name for name in self._instrument_sources if name not in read]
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
        return reading.covariates(self, frame)

    def encode_outcomes(self, frame: Frame) -> Data:
        return reading.outcomes(self, frame)

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        columns = {self.shares: data["shares"]} | (
            {self.prices: data["prices"]} if self.supply else {}
        )
        if self.micro is not None:
            columns |= zip(self.micro.columns, np.moveaxis(data["reported"], -1, 0), strict=True)
        return columns

    def check(self, data: Data, free: np.ndarray) -> None:
        sides = [("x", self.linear.names, "linear terms")]
        sides += [("cost_x", self.supply.names, "cost terms")] if self.supply else []
        for key, names, what in sides:
            columns = [j for j, name in enumerate(names) if free[self.names.index(name)]]
            x, used = flat(data[key], data)[:, columns], data[MEMBERS].ravel() >= 0
            require_independent(self, data, x, [names[j] for j in columns], what, used, key == "x")

    def _nests(self, theta: Theta, row: Row) -> Nests | None:
        return Nests(row["nests"], theta["rho"]) if self.nests else None

    @property
    def _described(self) -> list[str]:
        """The columns without which a product's market cannot be solved."""
        columns = [*self.utility_columns, *filter(None, [self.nests])]
        columns += [self.firm, *self.supply.costs.columns] if self.supply else []
        formulas = self.micro.formulas.values() if self.micro else ()
        return columns + [name for each in formulas for name in each.columns]

    @property
    def _instrument_sources(self) -> tuple[str, ...]:
        return self.excluded.columns + (self.supply.excluded.columns if self.supply else ())
