"""The paper's rule for ω: raise it until successive confidence intervals agree."""

import dataclasses
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from seesjax.console import show_progress
from seesjax.errors import require_between, require_count
from seesjax.kinds.problem import Problem, Weights
from seesjax.kinds.scored import Point
from seesjax.model.solution import Path
from seesjax.numerics.arrays import on_host, put, xp
from seesjax.numerics.driver import Iteration, drive
from seesjax.numerics.newton import RUNNING
from seesjax.status import Status

# Squared distances in standard errors. Only a rung that may be the answer needs the second.
_ROUGH, _EXACT = 1e-4, 1e-8
_ROUND_NUMBERS = np.array([float(f"{m}e{power}") for power in range(-60, 61) for m in (1, 2, 5)])


class OmegaPath(eqx.Module):
    """Multiply ω by `factor` until successive `level` intervals overlap by `overlap`.

    The overlap must hold for every parameter, as a share of both intervals. Without `start`,
    the first ω comes from the curvatures of ℓ and ρ, so it suits any sample size and units.
    """

    start: Any
    factor: Any
    critical_value: Any
    overlap: Any
    rungs: int = eqx.field(static=True)

    def __init__(
        self,
        start: float | None = None,
        factor: float = 10.0,
        level: float = 0.95,
        overlap: float = 0.95,
        rungs: int = 12,
    ) -> None:
        if start is not None:
            require_between(start, 0, math.inf, "omega")
        require_between(factor, 1, math.inf, "factor")
        require_between(level, 0, 1, "level")
        require_between(overlap, 0, 1, "overlap")
        require_count(rungs, 1, "rungs")
        self.start = np.asarray(math.nan if start is None else start, dtype=float)
        self.factor = np.asarray(factor, dtype=float)
        self.critical_value = np.asarray(statistics.NormalDist().inv_cdf((1 + level) / 2))
        self.overlap = np.asarray(overlap, dtype=float)
        self.rungs = int(rungs)

    @property
    def is_single(self) -> Any:
        return (self.factor == 1) | (self.rungs == 1)

    @staticmethod
    def single(omega: float | None) -> "OmegaPath":
        """One ω and no rule, in a form that shares the rule's compiled code."""
        return eqx.tree_at(lambda path: path.factor, OmegaPath(omega), np.asarray(1.0))


class Rung(NamedTuple):
    """The estimate at one ω. `slopes` is dβ̂/dθ."""

    point: Point
    status: Array
    steps: Array
    distance: Array
    loglik: Array
    penalty: Array
    slopes: Array
    information: Array
    variance: Array
    jacobian: Array | None = None


class Climb(NamedTuple):
    """The last rung, its ω and the balance that `weigh` gave there, and how the path stands."""

    rung: Rung
    omega: Array
    balance: Array
    path: Path
    number: Array
    failures: Array
    status: Array

    @property
    def trial(self) -> tuple[Point, Array, Array]:
        return self.rung.point, self.number, self.omega


def weigh(problem: Problem, point: Point, multiple: Any) -> tuple[Weights, Array]:
    """Weights whose ω is a `multiple` of the balance, the ω at which ℓ and ρ bend equally.

    Also returns the balance, which is infinite if ρ does not bend at all.
    """
    loglik_bend, penalty_bend = problem.curvatures(point)
    balance = loglik_bend / penalty_bend
    omega = _round(multiple * xp.where(xp.isfinite(balance), balance, 1.0))
    return Weights(1.0, omega, _round(loglik_bend / point.beta.size)), balance


def intervals_overlap(before: Rung, after: Rung, rule: OmegaPath) -> Array:
    """Whether the common part of two intervals is a large enough share of both, for every θ."""
    radii = [rule.critical_value * xp.sqrt(rung.variance) for rung in (before, after)]
    shift = xp.abs(after.point.theta - before.point.theta)
    common = xp.minimum(radii[0] + radii[1] - shift, 2 * xp.minimum(*radii))
    return xp.all(common >= rule.overlap * 2 * xp.maximum(*radii))


@dataclasses.dataclass(frozen=True)
class _Rule(Iteration[Climb]):
    rule: OmegaPath
    most_failures: Any

    def init(self, trial: tuple[Point, Array, Array], blank: tuple[Rung, Array, Array]) -> Climb:
        (point, number, zero), rungs = trial, self.rule.rungs
        empty = jax.tree.map(lambda x: xp.zeros((rungs, *x.shape), x.dtype), _row(blank[0], zero))
        first = blank[0]._replace(point=point, steps=xp.int64(0))
        return Climb(first, zero, zero, empty, number, xp.int64(0), xp.int64(RUNNING))

    def step(self, state: Climb, result: tuple[Rung, Array, Array]) -> Climb:
        (rung, omega, balance), rule, last, number = result, self.rule, state.rung, state.number
        solved = rung.status == Status.CONVERGED
        agrees = (number > 0) & (last.status == Status.CONVERGED)
        settled = solved & (rule.is_single | (agrees & intervals_overlap(last, rung, rule)))
        failures = state.failures + ~solved
        over = (number >= 0) & (settled | rule.is_single | (number + 1 >= rule.rungs))
        over |= ((failures >= self.most_failures) & ~solved) | (rung.status == Status.NOT_FINITE)
        status = xp.where(solved & ~settled, Status.OMEGA_UNSETTLED, rung.status)
        # The first rung takes the limit's place in the path, and counts its steps.
        rung = rung._replace(steps=rung.steps + xp.where(number == 0, last.steps, 0))
        path = put(state.path, xp.maximum(number, 0), _row(rung, omega))
        status = xp.where(over, status, RUNNING)
        return Climb(rung, omega, balance, path, number + 1, failures, status)

    def terminate(self, state: Climb) -> Array:
        return state.status != RUNNING


def climb(
    problem: Problem,
    solve: Callable[[Point, Weights, Array], Rung],
    start: Point,
    rule: OmegaPath,
    first_multiple: Any,
    most_failures: Any,
    from_limit: bool = False,
) -> Climb:
    """Solve at one ω after another, each from the last, until two intervals overlap.

    With `from_limit`, a rung numbered −1 comes first, at which ω is in effect infinite.
    """

    def take_rung(arguments: tuple[Point, Array, Array]) -> tuple[Rung, Array, Array]:
        point, number, omega = arguments
        weights, balance = weigh(problem, point, first_multiple)
        first = xp.where(xp.isnan(rule.start) | (number < 0), weights.omega, rule.start)
        omega = xp.where(number > 0, rule.factor * omega, first)
        likelihood = xp.where(number < 0, 0.0, 1.0) if from_limit else 1.0
        tolerance = xp.where((number > 0) | (rule.is_single & (number == 0)), _EXACT, _ROUGH)
        if on_host():
            show_progress(omega=omega if number >= 0 else math.inf)
        rung = solve(point, weights._replace(likelihood=likelihood, omega=omega), tolerance)
        return rung, omega, balance

    first = start, xp.int64(-1 if from_limit else 0), xp.float64(0)
    return drive(_Rule(rule, most_failures), take_rung, first)


def _row(rung: Rung, omega: Array) -> Path:
    theta, errors = rung.point.theta, xp.sqrt(rung.variance)
    return Path(xp.array(True), theta, rung.loglik, errors, omega, rung.penalty, rung.steps)


def _round(scale: Array) -> Array:
    """The nearest of 1, 2, 5, 10, …, so that the path does not depend on where the search began."""
    place = xp.nan_to_num(xp.round(3 * xp.log10(scale)) + 180, posinf=1e3, neginf=0.0)
    return xp.take(_ROUND_NUMBERS, place.astype(int), mode="clip")
