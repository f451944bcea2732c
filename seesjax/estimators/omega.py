"""The paper's rule for ω: raise it until successive confidence intervals agree."""

import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax._jax.staging import stage
from seesjax.errors import require_between, require_count
from seesjax.kinds.penalised import Point
from seesjax.kinds.problem import Problem, Weights
from seesjax.model.solution import Path
from seesjax.numerics.newton import RUNNING
from seesjax.status import Status

# Squared distances in standard errors. Only a rung that may be the answer needs the second.
_ROUGH, _EXACT = 1e-4, 1e-8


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
    """The last rung, with the status of the whole path. `balance` is as `weigh` gave it there."""

    rung: Rung
    omega: Array
    balance: Array
    path: Path


def weigh(problem: Problem, point: Point, multiple: Any) -> tuple[Weights, Array]:
    """Weights whose ω is a `multiple` of the balance, the ω at which ℓ and ρ bend equally.

    Also returns the balance, which is infinite if ρ does not bend at all.
    """
    loglik_bend, penalty_bend = problem.curvatures(*point)
    balance = loglik_bend / penalty_bend
    omega = _round(multiple * jnp.where(jnp.isfinite(balance), balance, 1.0))
    return Weights(1.0, omega, _round(loglik_bend / point.beta.size)), balance


def intervals_overlap(before: Rung, after: Rung, rule: OmegaPath) -> Array:
    """Whether the common part of two intervals is a large enough share of both, for every θ."""
    radii = [rule.critical_value * jnp.sqrt(rung.variance) for rung in (before, after)]
    shift = jnp.abs(after.point.theta - before.point.theta)
    common = jnp.minimum(radii[0] + radii[1] - shift, 2 * jnp.minimum(*radii))
    return jnp.all(common >= rule.overlap * 2 * jnp.maximum(*radii))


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
        first = jnp.where(jnp.isnan(rule.start) | (number < 0), weights.omega, rule.start)
        omega = jnp.where(number > 0, rule.factor * omega, first)
        likelihood = jnp.where(number < 0, 0.0, 1.0) if from_limit else 1.0
        tolerance = jnp.where((number > 0) | (rule.is_single & (number == 0)), _EXACT, _ROUGH)
        rung = solve(point, weights._replace(likelihood=likelihood, omega=omega), tolerance)
        return rung, omega, balance

    def iterate(state: tuple[Climb, Array, Array, Array]) -> tuple[Climb, Array, Array, Array]:
        last, number, failures, _ = state
        rung, omega, balance = staged_rung((last.rung.point, number, last.omega))
        solved = rung.status == Status.CONVERGED
        agrees = (number > 0) & (last.rung.status == Status.CONVERGED)
        settled = solved & (rule.is_single | (agrees & intervals_overlap(last.rung, rung, rule)))
        failures += ~solved
        over = (number >= 0) & (settled | rule.is_single | (number + 1 >= rule.rungs))
        over |= ((failures >= most_failures) & ~solved) | (rung.status == Status.NOT_FINITE)
        status = jnp.where(solved & ~settled, Status.OMEGA_UNSETTLED, rung.status)
        # The first rung takes the limit's place in the path, and counts its steps.
        here = jnp.arange(rule.rungs) == jnp.maximum(number, 0)
        rung = rung._replace(steps=rung.steps + jnp.where(number == 0, last.rung.steps, 0))
        path = jax.tree.map(
            lambda old, new: jnp.where(here, new[..., None], old), last.path, _row(rung, omega)
        )
        onward = Climb(rung, omega, balance, path)
        return onward, number + 1, failures, jnp.where(over, status, RUNNING)

    zero = jnp.float64(0)
    staged_rung, (blank, _, _) = stage(take_rung, (start, jnp.int64(0), zero))
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape, rule.rungs), x.dtype), _row(blank, zero))
    first = Climb(blank._replace(point=start), zero, zero, empty)
    state = first, jnp.int64(-1 if from_limit else 0), jnp.int64(0), jnp.int64(RUNNING)
    last, _, _, status = lax.while_loop(lambda state: state[3] == RUNNING, iterate, state)
    path = jax.tree.map(jnp.transpose, last.path)
    return last._replace(rung=last.rung._replace(status=status, steps=path.steps.sum()), path=path)


def _row(rung: Rung, omega: Array) -> Path:
    theta, errors = rung.point.theta, jnp.sqrt(rung.variance)
    return Path(jnp.array(True), theta, rung.loglik, errors, omega, rung.penalty, rung.steps)


def _round(scale: Array) -> Array:
    """The nearest of 1, 2, 5, 10, …, so that the path does not depend on where the search began."""
    marks = np.array([float(f"{m}e{power}") for power in range(-60, 61) for m in (1, 2, 5)])
    return jnp.take(marks, jnp.round(3 * jnp.log10(scale)).astype(int) + 180, mode="clip")
