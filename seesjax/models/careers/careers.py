"""The career model of Keane and Wolpin (1994, 1997)."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import DataError, FiniteModel, Formula, ModelError, Parameter
from seesjax.extend import PERIOD, Data, Frame, Row, Theta, require_count
from seesjax.models import markov
from seesjax.models.careers import cohort, starting
from seesjax.models.careers.chances import log_likelihood
from seesjax.models.careers.induction import Induction, Resolution
from seesjax.models.careers.payoffs import first_terms
from seesjax.models.careers.reading import CHOICE, UNIT, WAGE, Panel
from seesjax.models.careers.shocks import Prospects, Shocks
from seesjax.models.careers.space import LAST, YEARS, Space, list_profiles

_PROFILE = "profile"
_SEEN = "periods_seen"
"""An empty array whose last axis counts the data's periods. A shape is known even when traced."""
# The likelihood is even in a wage's error, so at exactly 0 its slope could not say which way to go.
_LEAST_NOISE = 1e-7


class Careers(markov.Discounted, FiniteModel):
    """In each period of a finite life, a person sees normal shocks and makes one choice.

    A formula may read `years_<choice>`, the periods spent in a choice so far; `last_<choice>`,
    which is 1 after a period in it; `period`; and any other column that stays fixed for a person.
    The data also have the columns `unit`, `period` (from 0), `choice`, and `wage`, which is empty
    where it was not seen.

    The parameters are `<choice>:<term>`, `sd:<choice>`, `corr:<choice>:<choice>` and `noise:<job>`.
    A term in both of a job's formulas is `<job>:reward:<term>` in its reward.

    Args:
        wages: For each job, a formula for the log of its wage, to which its shock is added.
        rewards: Formulas in money. A choice that is no job has its shock added here.
        horizon: The number of periods.
        discount: The discount factor, or a `Parameter` to estimate it.
        most_years: For some choices, the years after which they are closed.
        correlated: Whether the shocks are correlated, or the choices whose shocks are.
        wage_noise: Whether log wages are seen with a normal error, or the jobs in which they are.
    """

    wages: dict[str, Formula]
    rewards: dict[str, Formula]
    discount: Any
    correlated: tuple[str, ...] = eqx.field(static=True)
    wage_noise: tuple[str, ...] = eqx.field(static=True)
    _space: Space = eqx.field(static=True, repr=False)
    _resolution: Resolution | None = eqx.field(static=True, repr=False)

    unit_column: ClassVar = UNIT

    def __init__(
        self,
        wages: Mapping[str, str],
        rewards: Mapping[str, str] | None = None,
        *,
        horizon: int,
        discount: float | Parameter = 0.95,
        most_years: Mapping[str, int] | None = None,
        correlated: bool | Sequence[str] = False,
        wage_noise: bool | Sequence[str] = False,
    ) -> None:
        require_count(horizon, 1, "horizon")
        self.wages, self.rewards = _formulas(wages, "wages"), _formulas(rewards, "rewards")
        choices, caps = tuple(self.wages | self.rewards), _by_choice(most_years, "most_years")
        if len(choices) < 2:
            raise ModelError("`wages` and `rewards` must name at least two choices between them.")
        if taken := {"sd", "corr", "noise"} & set(choices):
            raise ModelError(f"{taken.pop()!r} begins the names of parameters. Rename that choice.")
        if len(_among(list(caps), choices, "most_years")) == len(choices):
            raise ModelError("`most_years` must leave at least one choice without a limit.")
        for choice, cap in caps.items():
            require_count(cap, 1, f"most_years[{choice!r}]")
        self.discount = markov.as_discount(discount)
        self.correlated = _among(correlated, choices, "correlated")
        self.wage_noise = _among(wage_noise, tuple(self.wages), "wage_noise")
        if len(self.correlated) == 1:
            raise ModelError("`correlated` must name at least two choices.")
        given = [*self.wages.values(), *self.rewards.values()]
        read = dict.fromkeys(name for formula in given for name in formula.columns)
        if barred := [name for name in (CHOICE, WAGE) if name in read]:
            raise ModelError(f"{barred[0]!r} is an outcome, so a formula may not read it.")
        counted = tuple(x for x in choices if YEARS + x in read or x in caps)
        limits = tuple(int(caps[x]) if x in caps else None for x in counted)
        remembered = tuple(x for x in choices if LAST + x in read)
        space = Space(choices, int(horizon), counted, limits, remembered, ())
        traits = tuple(name for name in read if name not in (PERIOD, *space.columns))
        self._space, self._resolution = space._replace(traits=traits), None

    @property
    def choices(self) -> tuple[str, ...]:
        """The jobs, and then the other choices."""
        return self._space.choices

    @property
    def horizon(self) -> int:
        return self._space.horizon

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        choices, pairs = self.choices, self.shocks.pairs
        return (
            *(Parameter(name) for names in self._coefficient_names for name in names),
            *(Parameter(f"sd:{choice}", 1.0, 0.0) for choice in choices),
            *(Parameter(f"corr:{choices[j]}:{choices[k]}", 0.0, -1.0, 1.0) for j, k in pairs),
            *(Parameter(f"noise:{job}", 0.1, 0.0) for job in self.wage_noise),
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        return (PERIOD, *self._space.columns, *self._space.traits)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return (CHOICE, *self.may_be_missing)

    @property
    def may_be_missing(self) -> tuple[str, ...]:  # type: ignore[override]
        return (WAGE,) if self.wages else ()

    @property
    def draws_whole_lives(self) -> bool:
        return True

    # The economics. p holds each state's value, before its shocks are seen.

    def psi(self, p: Array, theta: Theta) -> Array:
        return Induction(self).solve(theta, given=p)

    def solve_exactly(self, theta: Theta) -> Array:
        return Induction(self).solve(theta)

    def guess(self, theta: Theta) -> Array:
        return jnp.zeros(Induction(self).offsets[-1])

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        choice = row[CHOICE]
        wage: tuple[Array, ...] = ()
        if self.wages:
            noise = self._noise(theta, _LEAST_NOISE)[choice]
            wage = jnp.log(row[WAGE]), row["wage_seen"] > 0, noise
        prospects, points = self.prospects(p, theta, row), self.resolution.row_points
        return log_likelihood(self.shocks, points, prospects, self.spread(theta), choice, *wage)

    def prospects(self, p: Array, theta: Theta, row: Row) -> Prospects:
        return Induction(self).prospects(p, theta, row[PERIOD], row[_PROFILE])

    # Simulation and prediction

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        """The state in which careers begin."""
        period = self.space.entries[0][0]
        if len(self.space.entries) > 1:
            raise ModelError("These careers begin in several states, so give `covariates`.")
        return {PERIOD: jnp.full(n, period), _PROFILE: jnp.zeros(n, dtype=int)}

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        count, jobs = self.shocks.choices, self.shocks.jobs
        prospects = jax.vmap(lambda row: self.prospects(p, theta, row), out_axes=1)(data)
        standard = jax.random.normal(key, (count + 1, len(data[PERIOD])))
        shocks = self.shocks.root(self.spread(theta), np.arange(count)) @ standard[:count]
        worths = jnp.stack([prospects.worth(j, shocks[j]) for j in range(count)])
        choice = worths.argmax(axis=0)
        if not jobs:
            return {CHOICE: choice}
        logs = jnp.where(choice == np.arange(jobs)[:, None], prospects.log_wages + shocks[:jobs], 0)
        wage = jnp.exp(logs.sum(axis=0) + self._noise(theta)[choice] * standard[count])
        return {CHOICE: choice, WAGE: wage, "wage_seen": choice < jobs}

    def draw_next(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        successors = jnp.asarray(list_profiles(self.space).successors)
        return {PERIOD: data[PERIOD] + 1, _PROFILE: successors[data[CHOICE], data[_PROFILE]]}

    def longest_panel(self, first: Data | None) -> int:
        return self.horizon - int(first[PERIOD].max() if first else self.space.entries[0][0])

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        """The chance of each choice, and the expected earnings in each job."""
        points = self.resolution.row_points
        return dict(
            zip(cohort.labels(self), cohort.expect(self, p, theta, row, points), strict=True)
        )

    def long_run(self, p: Array, theta: Theta, data: Data, weights: Array) -> Row:
        """The years in each choice and the earnings, from a person's first row to the horizon."""
        return cohort.totals(self, p, theta, data, weights)

    # Hints to the solver

    def start(self, data: Data, weights: Array) -> Array:
        return markov.leading_start(self, starting.start(self, data, weights))

    def reach(self, theta: Theta, data: Data, weights: Array) -> Array:
        return starting.reach(self, theta, data, weights)

    def barrier(self, theta: Theta) -> Array:
        return self.shocks.barrier(self.spread(theta))

    def notes_on(self, result: Any) -> Iterator[str]:
        model = result.model
        if self.correlated and model.barrier(Theta(jnp.array(result.params), model.names)) > 0:
            yield (
                "WARNING: the correlations are close to singular. Any that were estimated were "
                "stopped there, as by a bound, and the standard errors take that limit as known. "
                "Consider holding some of them `fixed`."
            )

    def at_resolution(self, level: int, data: Data) -> Self | None:
        seen = data[_SEEN].shape[-1] if _SEEN in data else self.horizon
        found = Resolution.at(self.space, bool(self.correlated), level, len(data[PERIOD]), seen)
        return found and self._with(_resolution=found)

    # Reading data

    def bind(self, frame: Frame) -> Self:
        panel = Panel(self._space, frame)
        space = panel.space.entered_at(panel.entries())
        wages, rewards = (
            {choice: _bound(formula, space, frame) for choice, formula in formulas.items()}
            for formulas in (self.wages, self.rewards)
        )
        return self._with(_space=space, wages=wages, rewards=rewards)

    def encode_covariates(self, frame: Frame) -> Data:
        panel = Panel(self.space, frame)
        return {PERIOD: panel.periods, _PROFILE: panel.numbers()}

    def encode_outcomes(self, frame: Frame) -> Data:
        panel = Panel(self.space, frame)
        taken = panel.choices()
        wages = panel.wages(taken, len(self.wages))
        data = {CHOICE: taken, _SEEN: np.empty((frame.n_rows, 0, panel.periods.max() + 1))}
        seen = {WAGE: np.nan_to_num(wages, nan=1.0), "wage_seen": 1.0 * np.isfinite(wages)}
        return data | seen if self.wages else data

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        columns = {}
        if _PROFILE in data:
            states = self.space.describe(list_profiles(self.space).table, self.space.columns)
            columns = {PERIOD: data[PERIOD]} | {x: states[x][data[_PROFILE]] for x in states}
        columns[CHOICE] = np.array(self.choices, dtype=object)[data[CHOICE]]
        if self.wages:
            columns[WAGE] = np.where(data["wage_seen"], data[WAGE], np.nan)
        return columns

    def check(self, data: Data, free: np.ndarray) -> None:
        estimated = {name for name, is_free in zip(self.names, free, strict=True) if is_free}
        for number, choice in enumerate(self.choices):
            if f"{choice}:Intercept" in estimated and not np.any(data[CHOICE] == number):
                raise DataError(
                    f"Nobody chooses {choice!r}, so what it pays cannot be estimated. Remove it "
                    "from the model, or hold its parameters `fixed`."
                )

    # The parts, as the rest of the family reads them

    @property
    def space(self) -> Space:
        """Until the model meets data, careers begin in period 0 with no experience."""
        space = self._space
        if space.entries:
            return space
        if space.traits:
            raise ModelError(
                f"The formulas read {', '.join(space.traits)}, so a simulation needs `covariates`: "
                "a frame with each person's first period."
            )
        return space._replace(groups=((),), entries=((0,) * (3 + len(space.counted)),))

    @property
    def resolution(self) -> Resolution:
        return self._resolution or Resolution.full(self.space, bool(self.correlated))

    @property
    def shocks(self) -> Shocks:
        correlated = tuple(map(self.choices.index, self.correlated))
        return Shocks(len(self.choices), len(self.wages), correlated)

    @property
    def formulas(self) -> list[Formula]:
        """Each job's wage, and then each choice's reward."""
        wages = [self.wages[job] for job in self.choices[: len(self.wages)]]
        return wages + [self.rewards.get(choice) or Formula("0") for choice in self.choices]

    def coefficients(self, theta: Theta) -> list[Array]:
        """Those of each of the `formulas`."""
        ends = np.cumsum([len(formula.names) for formula in self.formulas])
        return jnp.split(theta.vector, ends)[:-1]

    def spread(self, theta: Theta) -> Array:
        """The shocks' standard deviations, and then their correlations."""
        first = theta.names.index(f"sd:{self.choices[0]}")
        return theta.vector[first : first + len(self.choices) + len(self.shocks.pairs)]

    def _noise(self, theta: Theta, least: float = 0.0) -> Array:
        noisy = self.wage_noise
        return jnp.array([theta[f"noise:{x}"] + least if x in noisy else 0.0 for x in self.choices])

    @property
    def _coefficient_names(self) -> list[list[str]]:
        jobs, terms = len(self.wages), [formula.names for formula in self.formulas]
        names = [[f"{job}:{x}" for x in terms[j]] for j, job in enumerate(self.choices[:jobs])]
        for j, choice in enumerate(self.choices):
            taken = terms[j] if j < jobs else ()
            names.append([f"{choice}:{'reward:' * (x in taken)}{x}" for x in terms[jobs + j]])
        return names

    def _with(self, **fields: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(fields)
        return other


def _by_choice(given: Any, argument: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` must be a dict by the names of choices, not {given!r}.")
    return {str(choice): value for choice, value in (given or {}).items()}


def _formulas(given: Any, argument: str) -> dict[str, Formula]:
    texts = _by_choice(given, argument).items()
    return {choice: x if isinstance(x, Formula) else Formula(x) for choice, x in texts}


def _among(given: Any, choices: tuple[str, ...], argument: str) -> tuple[str, ...]:
    """The choices that an argument names, in the model's order. True names them all."""
    if isinstance(given, bool | np.bool_):
        return choices if given else ()
    if not isinstance(given, str | Sequence):
        raise TypeError(f"`{argument}` must be True, False or a list of choices, not {given!r}.")
    named = [given] if isinstance(given, str) else list(map(str, given))
    if unknown := [name for name in named if name not in choices]:
        raise ModelError(f"`{argument}` names {unknown[0]!r}, which is not one of {list(choices)}.")
    return tuple(choice for choice in choices if choice in named)


def _bound(formula: Formula, space: Space, frame: Frame) -> Formula:
    """Bound to the data or, if they lack levels or a range that careers reach, to the states."""
    listed = list_profiles(space)
    count = max(len(listed.table), space.horizon)
    rows = np.arange(count) % len(listed.table)
    periods = np.maximum(listed.first_periods[rows], np.arange(count) % space.horizon)
    states = Frame(
        space.describe(listed.table[rows], space.columns + space.traits) | {PERIOD: periods}
    )
    try:
        bound = formula.bind(frame)
        bound.matrix(states)
    except DataError:
        bound = formula.bind(states)
        first_terms(space, bound, len(listed.table))  # This raises any error in its proper words.
    return bound
