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

from seesjax.core.solution import Path
from seesjax.problems.penalised import Point
from seesjax.problems.problem import Problem, Weights
from seesjax.solvers.newton import RUNNING
from seesjax.solvers.staging import select, stage
from seesjax.status import Status
from seesjax.support.arguments import require_between, require_count

# In units of the ω at which ℓ and ρ bend equally: low, so that the data choose the equilibrium.
_WARM_UP = 10.0
# Where every row has its own unknowns, a low ω lets each row explain its own outcome, and θ
# runs to where each can choose among equilibria. There the path starts here, with no warm-up.
_FIRST_RUNG_BY_ROW = 1e5
# At so low an ω, thinly covered coefficients would chase noise and slow the search.
_SMOOTHING = 30.0
_MOST_FAILED_RUNGS = 3
# The mean squared error of p, relative to the noise in one observation, beyond which the
# sieve's function cannot be called an equilibrium.
_LARGEST_MISFIT = 0.05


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


class Purpose(NamedTuple):
    """How a rung is solved: as a rough warm-up or perhaps as the answer, and whether jointly.

    `may_fall_back` says that a joint solve will take over, should this one fail.
    """

    warm_up: Array
    may_be_last: Array
    joint: Array
    may_fall_back: Array


RungSolver = Callable[[Point, Weights, Purpose], Rung]


class _State(NamedTuple):
    number: Array
    omega: Array
    rung: Rung
    path: Path
    failures: Array
    fell_back: Array
    status: Array


def intervals_overlap(before: Rung, after: Rung, rule: OmegaPath) -> Array:
    """Whether the common part of two intervals is a large enough share of both, for every θ."""
    radii = [rule.critical_value * jnp.sqrt(rung.variance) for rung in (before, after)]
    shift = jnp.abs(after.point.theta - before.point.theta)
    common = jnp.minimum(radii[0] + radii[1] - shift, 2 * jnp.minimum(*radii))
    return jnp.all(common >= rule.overlap * 2 * jnp.maximum(*radii))


def climb(
    problem: Problem,
    solve: RungSolver,
    start: Point,
    rule: OmegaPath,
    first_rung: float,
    fall_back: bool = False,
) -> tuple[Rung, Array, Path]:
    """Warm up, then climb. Returns the last rung with the overall status, its ω, and the path.

    `first_rung` is in units of the ω at which ℓ and ρ bend equally. With `fall_back`, a rung that
    fails is solved again jointly, and so are the later ones.
    """
    single = (rule.factor == 1) | (rule.rungs == 1)
    by_row = len(start.beta) > 1
    # Each unknown of a table chases noise, and together they can drag θ to another branch.
    warm_up = max(_WARM_UP, start.beta.size / 2) if problem.roughness_matrix is None else _WARM_UP
    first_rung, first_number = (_FIRST_RUNG_BY_ROW, 0) if by_row else (first_rung, -1)

    def may_fall_back(number: Array, fell_back: Array) -> Array:
        return fall_back & ~single & ~fell_back & (number >= 0)

    def take_rung(state: tuple[Point, Array, Array, Array]) -> tuple[Rung, Array, Array]:
        point, number, omega, fell_back = state
        loglik_bend, penalty_bend = problem.curvatures(*point)
        balance = loglik_bend / penalty_bend
        unit = jnp.where(jnp.isfinite(balance), balance, 1.0)
        first = jnp.where(jnp.isnan(rule.start), _round(first_rung * unit), rule.start)
        omega = jnp.where(number > 0, rule.factor * omega, first)
        omega = jnp.where(number < 0, jnp.minimum(omega, _round(warm_up * unit)), omega)
        roughness = _round(loglik_bend / point.beta.size) * jnp.where(number < 0, _SMOOTHING, 1.0)
        purpose = Purpose(
            warm_up=number < 0,
            may_be_last=single | (number > 0),
            joint=fell_back | (number < 0),
            may_fall_back=may_fall_back(number, fell_back),
        )
        rung = solve(point, Weights(1.0, omega, roughness, purpose.warm_up), purpose)
        fits = (rung.penalty == 0) | (balance * rung.penalty < _LARGEST_MISFIT * rows)
        # At an ω of the user's choosing, a loose fit to the equilibrium is what was asked for.
        chosen = single & ~jnp.isnan(rule.start) & jnp.isfinite(balance)
        return rung, omega, fits | (chosen & (omega * rung.penalty < rows))

    rows = jnp.sum(problem.criterion.weights)
    zero, no = jnp.int64(0), jnp.array(False)
    staged_rung, (blank, _, _) = stage(take_rung, (start, zero, jnp.float64(0), no))

    def iterate(state: _State) -> _State:
        number, fell_back = state.number, state.fell_back
        rung, omega, fits = staged_rung((state.rung.point, number, state.omega, fell_back))
        solved = rung.status == Status.CONVERGED
        agrees = (number > 0) & (state.rung.status == Status.CONVERGED)
        settled = solved & (single | (agrees & intervals_overlap(state.rung, rung, rule)))
        failures = state.failures + ((number >= 0) & ~solved)
        over = settled | single | (number + 1 >= rule.rungs) | (failures >= _MOST_FAILED_RUNGS)

        status = jnp.where(solved & ~settled, Status.OMEGA_UNSETTLED, rung.status)
        status = jnp.where(fits, status, Status.NO_EQUILIBRIUM)
        status = jnp.where(over & (number >= 0), status, RUNNING)
        status = jnp.where(rung.status == Status.NOT_FINITE, rung.status, status)
        row = _row(rung, omega, jnp.array(True), fell_back if fall_back else None)
        here = jnp.arange(rule.rungs) == number
        path = jax.tree.map(lambda old, new: jnp.where(here, new[..., None], old), state.path, row)
        onward = _State(number + 1, omega, rung, path, failures, fell_back, status)
        if not fall_back:
            return onward
        again = may_fall_back(number, fell_back) & ~solved
        return select(again, state._replace(fell_back=again), onward)

    empty = _row(blank, jnp.float64(0), no, no if fall_back else None)
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape, rule.rungs), x.dtype), empty)
    rung = blank._replace(point=start)
    state = _State(
        jnp.int64(first_number), jnp.float64(0), rung, empty, zero, no, jnp.int64(RUNNING)
    )
    state = lax.while_loop(lambda state: state.status == RUNNING, iterate, state)
    path = jax.tree.map(jnp.transpose, state.path)
    return state.rung._replace(status=state.status, steps=path.steps.sum()), state.omega, path


def _row(rung: Rung, omega: Array, used: Array, joint: Array | None) -> Path:
    theta, errors = rung.point.theta, jnp.sqrt(rung.variance)
    return Path(used, theta, rung.loglik, errors, omega, rung.penalty, rung.steps, joint)


def _round(scale: Array) -> Array:
    """The nearest of 1, 2, 5, 10, …, so that the path does not depend on where the search began."""
    marks = np.array([float(f"{m}e{power}") for power in range(-60, 61) for m in (1, 2, 5)])
    return jnp.take(marks, jnp.round(3 * jnp.log10(scale)).astype(int) + 180, mode="clip")
