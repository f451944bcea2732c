"""Micro moments: a survey's means, matched to those of the model's agents and their choices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, Formula, ModelError
from seesjax.extend import Frame, require_between

_SIDES = ("agent", "product", "second")


class MicroMoment(eqx.Module):
    """A survey's mean of `agent` × `product` × `second`, among some of its respondents.

    Each of these is an expression in columns, such as "income" or "age > 40". One that is left
    out is 1. One that reads a product is 0 for the outside good.

    Args:
        name: What to call it.
        observed: The survey's value.
        agent: Of the respondent, in the columns of `agents`.
        product: Of the product that they chose. "1" gives the share who bought anything.
        second: Of the product that they would choose were the first one gone.
        among_agents: The mean is over the respondents for whom this is true,
        among_products: whose choice makes this true,
        among_seconds: and whose second choice makes this true.
    """

    name: str = eqx.field(static=True)
    observed: float = eqx.field(converter=float, static=True)
    agent: str | None = eqx.field(static=True, default=None, kw_only=True)
    product: str | None = eqx.field(static=True, default=None, kw_only=True)
    second: str | None = eqx.field(static=True, default=None, kw_only=True)
    among_agents: str | None = eqx.field(static=True, default=None, kw_only=True)
    among_products: str | None = eqx.field(static=True, default=None, kw_only=True)
    among_seconds: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not math.isfinite(self.observed):
            raise DataError(f"The micro moment {self.name!r} is observed as {self.observed}.")
        if not any(getattr(self, side) for side in _SIDES):
            raise ModelError(
                f"The micro moment {self.name!r} needs `agent`, `product` or `second`."
            )

    @property
    def reads_second(self) -> bool:
        return bool(self.second or self.among_seconds)


class MicroSurvey(eqx.Module):
    """A random sample of consumers, apart from the market data, and the means that it reports.

    Args:
        respondents: Their number, which sets the means' sampling error.
        moments: The means.
        buyers_only: Whether it sampled only those who bought a product.
        markets: The markets that it sampled; all by default.
    """

    respondents: float = eqx.field(static=True)
    moments: tuple[MicroMoment, ...] = eqx.field(converter=tuple)
    buyers_only: bool = eqx.field(static=True, default=False)
    markets: tuple[Any, ...] | None = eqx.field(
        static=True, default=None, converter=lambda x: None if x is None else tuple(x)
    )

    def __check_init__(self) -> None:
        require_between(self.respondents, 0, math.inf, "respondents")
        if not self.moments or not all(isinstance(x, MicroMoment) for x in self.moments):
            raise ModelError("A survey's `moments` must list at least one MicroMoment.")

    def parts(self, side: str) -> list[list[str]]:
        """What to multiply on one side, for each numerator, each denominator, and the sample."""
        sampled = ["1"] * (side == "product" and self.buyers_only)
        among: list[list[Any]] = [
            [*sampled, getattr(x, f"among_{side}s"), side == "product" and x.reads_second and "1"]
            for x in self.moments
        ]
        values = [[*each, getattr(x, side)] for each, x in zip(among, self.moments, strict=True)]
        return [[term for term in part if term] for part in [*values, *among, sampled]]


class Factors(NamedTuple):
    """In one market, a column for each part. The last row of a product's is the outside good."""

    agent: Array
    product: Array
    second: Array


class Surveys(eqx.Module):
    """Every survey, and a formula for each expression in products' columns."""

    each: tuple[MicroSurvey, ...]
    formulas: dict[str, Formula]

    @staticmethod
    def of(surveys: Sequence[MicroSurvey]) -> "Surveys":
        if not all(isinstance(x, MicroSurvey) for x in surveys):
            raise ModelError("`surveys` must list MicroSurvey objects.")
        parts = (part for x in surveys for side in _SIDES[1:] for part in x.parts(side))
        found = Surveys(
            tuple(surveys), {x: _formula(x) for part in parts for x in part if x != "1"}
        )
        if len(set(found.columns)) < len(found.columns):
            raise ModelError("Each micro moment needs a name of its own.")
        return found

    @property
    def moments(self) -> list[MicroMoment]:
        return [moment for survey in self.each for moment in survey.moments]

    @property
    def columns(self) -> list[str]:
        """Where a simulated sample holds the surveys' means."""
        return [f"micro:{moment.name}" for moment in self.moments]

    def of_agents(self, frame: Frame) -> np.ndarray:
        texts = {text for part in self._parts("agent") for text in part}
        return self._read("agent", {x: _formula(x).bind(frame) for x in texts - {"1"}}, frame)

    def of_products(self, frame: Frame) -> np.ndarray:
        """(products, first or second choice, parts)."""
        return np.stack([self._read(side, self.formulas, frame) for side in _SIDES[1:]], axis=1)

    def covering(self, labels: np.ndarray) -> np.ndarray:
        """1 where a survey (columns) sampled a market (rows)."""
        found = [[x.markets is None or label in x.markets for x in self.each] for label in labels]
        return np.array(found, dtype=float)

    def reported(self, frame: Frame) -> np.ndarray:
        pairs = zip(self.columns, self.moments, strict=True)
        every = np.ones(frame.n_rows)
        return np.column_stack(
            [frame.numeric(k) if k in frame else x.observed * every for k, x in pairs]
        )

    def sums(
        self, chances: Array, masses: Array, agents: Array, products: Array, covered: Array
    ) -> Any:
        """For each survey, the mass of each part in one market, and of each pair's product."""
        outside = np.array([[not part for part in self._parts(side)] for side in _SIDES[1:]], float)
        whole, found, start = jnp.concatenate([products, outside[None]]), [], 0
        for survey, weight in zip(self.each, covered, strict=True):
            span = slice(start, start := start + 2 * len(survey.moments) + 1)
            own = Factors(agents[:, span], whole[:, 0, span], whole[:, 1, span])
            pairs = jax.tree.map(lambda x: (x[:, :, None] * x[:, None]).reshape(len(x), -1), own)
            seconds = any(moment.reads_second for moment in survey.moments)
            found.append([weight * _mass(x, chances, masses, seconds) for x in (own, pairs)])
        return found

    def means(self, sums: Any) -> tuple[Array, Array]:
        """The model's means, and the covariance of the surveys', by the delta method."""
        means, blocks = [], []
        for survey, (first, pairs) in zip(self.each, sums, strict=True):
            count = len(survey.moments)
            means.append(mean := first[:count] / first[count:-1])
            slopes = jnp.hstack([jnp.eye(count), -jnp.diag(mean)]) / first[count:-1, None]
            products = pairs.reshape(len(first), -1)[:-1, :-1]
            blocks.append(slopes @ products @ slopes.T * first[-1] / survey.respondents)
        return jnp.concatenate(means), jax.scipy.linalg.block_diag(*blocks)

    def _parts(self, side: str) -> list[list[str]]:
        return [part for survey in self.each for part in survey.parts(side)]

    def _read(self, side: str, formulas: dict[str, Formula], frame: Frame) -> np.ndarray:
        values = {text: formula.matrix(frame)[:, 0] for text, formula in formulas.items()}
        every = np.ones(frame.n_rows)
        parts = self._parts(side)
        return np.column_stack(
            [math.prod((values.get(x, 1) for x in part), start=every) for part in parts]
        )


def _mass(factors: Factors, chances: Array, masses: Array, seconds: bool) -> Array:
    outside = 1 - chances.sum(axis=0)
    if seconds:
        # Without product j, every other choice is 1 / (1 − its chance) times as likely.
        odds, others = chances / (1 - chances), factors.second.T @ jnp.vstack([chances, outside])
        inside = (factors.product[:-1].T @ odds) * others
        inside = inside - (factors.product * factors.second)[:-1].T @ (odds * chances)
    else:
        inside = factors.product[:-1].T @ chances
    return ((inside + jnp.outer(factors.product[-1], outside)) * factors.agent.T) @ masses


def _formula(expression: str) -> Formula:
    return Formula(f"0 + I(1.0 * ({expression}))")
