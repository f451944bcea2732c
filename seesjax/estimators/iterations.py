"""The pseudo-likelihood iteration, run k times or to its fixed point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seesjax._jax.kernels import kernel
from seesjax.console import show_progress
from seesjax.estimators.base import Optimum
from seesjax.estimators.first_stages import Choice, first_stage
from seesjax.kinds.pseudo import maximise_pseudo
from seesjax.kinds.registry import system_of
from seesjax.kinds.scored import Point
from seesjax.kinds.system import System
from seesjax.model.criteria import Likelihood
from seesjax.model.solution import Path
from seesjax.numerics import linalg
from seesjax.numerics.arrays import on_host, put, xp
from seesjax.numerics.box import Box
from seesjax.numerics.driver import Iteration, drive
from seesjax.numerics.newton import RUNNING, Outcome
from seesjax.status import Status

_TOLERANCE = 1e-9
_LEVEL, _RUNNING_ON = 1e-10, 1e-4


def iterate_k_times(
    system: System, choice: Choice, start: Array, box: Box, steps: int, damping: ArrayLike
) -> Optimum:
    """k iterations, with each row's influence carried from the first stage through them all."""
    point, found = _k_times(system, choice, start, box, steps, damping)
    return Optimum.at(system, point, None, respond=True, **found)


@kernel
def _k_times(
    system: System, choice: Choice, start: Array, box: Box, steps: int, damping: ArrayLike
) -> tuple[Point, dict[str, Any]]:
    first = first_stage(choice, system, start, box)

    def estimate(weights: Array) -> tuple[Array, tuple[Outcome, Array]]:
        reweighted = system_of(system.model, system.data, Likelihood(weights))

        def iterate(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, Outcome]:
            p, theta = state[0], state[2]
            outcome = maximise_pseudo(system, *lax.stop_gradient((p, theta)), box)
            theta = box.clip(outcome.point)
            # A Newton step of length zero, whose derivative is that of the maximum.
            score = jax.grad(reweighted.loglik, 1)(p, theta, True)
            inverse = linalg.inverse(outcome.probe.details, box.free & ~box.on_bound(theta))
            theta = theta + inverse @ (score - lax.stop_gradient(score))
            return (_update(system, p, theta, damping), p, theta), outcome

        p = first.p(weights)
        (_, held, theta), outcomes = lax.scan(iterate, (p, p, start), length=steps)
        return theta, (outcomes, held)

    influence, (outcomes, p) = jax.jacrev(estimate, has_aux=True)(system.criterion.weights)
    last = jax.tree.map(lambda x: x[-1], outcomes)
    theta, information = box.clip(last.point), last.probe.details
    status = jnp.where(first.status == Status.CONVERGED, outcomes.status.max(), first.status)
    return Point(p, theta), {
        "status": status,
        "distance": last.probe.distance,
        "steps": jnp.int64(steps),
        "information": information,
        "corrected_scores": influence.T @ information,
        "path": Path(jnp.ones(steps, dtype=bool), outcomes.probe.point, -outcomes.probe.merit),
    }


class _State(NamedTuple):
    trial: Point
    number: Array
    outcome: Outcome
    path: Path
    status: Array
    landmark: Array
    """p at the last power of two. A cycle of any length soon returns to it."""
    changes: Array


@dataclasses.dataclass(frozen=True)
class _Npl(Iteration[_State]):
    max_steps: int
    damping: Any

    def init(self, trial: Point, blank: tuple[Point, Outcome]) -> _State:
        zeros = xp.zeros(self.max_steps)
        path = Path(zeros.astype(bool), xp.zeros((self.max_steps, len(trial.theta))), zeros)
        return _State(trial, xp.int64(0), blank[1], path, xp.int64(RUNNING), trial.beta, zeros)

    def step(self, state: _State, result: tuple[Point, Outcome]) -> _State:
        (point, outcome), count, most = result, state.number, self.max_steps
        if on_host():
            show_progress(step=count + 1)
        p, last = point.beta, state.trial.beta
        change, back = (xp.max(xp.abs(p - q) / (1 + xp.abs(p))) for q in (last, state.landmark))
        changes = put(state.changes, count, xp.max(xp.abs(p - last)))

        # Were the changes shrinking, the last quarter's largest would be below the one before.
        quarter = xp.arange(most) * 4 // most
        earlier, later = (xp.max(changes, where=quarter == k, initial=0) for k in (2, 3))
        shrinking = (later < 0.9 * earlier) | (most < 20)
        unfinished = xp.where(shrinking, Status.MAX_STEPS, Status.DIVERGED)
        status = xp.where(count + 1 >= most, unfinished, RUNNING)
        # Under separation p runs on while the likelihood stands still, until rounding takes over.
        level = xp.abs(outcome.probe.merit - state.outcome.probe.merit) < _LEVEL
        runs_on = (
            (count > 1) & (change > _RUNNING_ON) & (changes[count] > 0.999 * changes[count - 1])
        )
        status = xp.where(level & runs_on, Status.DIVERGED, status)
        status = xp.where(back < 1e-4 * change, Status.CYCLE, status)
        status = xp.where(change < _TOLERANCE * (1 - self.damping), outcome.status, status)
        blown = xp.where(count == 0, Status.NOT_FINITE, Status.DIVERGED)
        status = xp.where(xp.isfinite(change + outcome.probe.merit), status, blown)

        path = put(state.path, count, Path(xp.array(True), point.theta, -outcome.probe.merit))
        landmark = xp.where((count & (count + 1)) == 0, p, state.landmark)
        return _State(point, count + 1, outcome, path, status, landmark, changes)

    def terminate(self, state: _State) -> Array:
        return state.status != RUNNING


def iterate_to_convergence(
    system: System, p: Array, start: Array, box: Box, max_steps: int, damping: ArrayLike
) -> Optimum:
    """The NPL fixed point, or a status that says how the iteration failed."""
    state = drive(
        _Npl(max_steps, damping), lambda at: _once(system, at, box, damping), Point(p, start)
    )
    jacobian, full_scores = _as_p_follows(system, state.trial)
    return Optimum.at(
        system,
        state.trial,
        None,
        respond=True,
        status=state.status,
        distance=state.outcome.probe.distance,
        steps=state.number,
        information=state.outcome.probe.details,
        jacobian=jacobian,
        full_scores=full_scores,
        path=state.path,
    )


@kernel
def _once(system: System, point: Point, box: Box, damping: ArrayLike) -> tuple[Point, Outcome]:
    outcome = maximise_pseudo(system, point.beta, point.theta, box)
    theta = box.clip(outcome.point)
    return Point(_update(system, point.beta, theta, damping), theta), outcome


@kernel
def _as_p_follows(system: System, point: Point) -> tuple[Array, Array]:
    """Minus the derivative of the pseudo-score, and the scores of the true likelihood."""
    p, theta = point
    pushes = system.changes(point, Point(None, jnp.eye(len(theta))))[1]
    slopes = -system.linearise(p, theta)[1].solve(pushes)

    def score(move: Array) -> Array:
        return jax.grad(system.loglik, 1)(p + slopes @ move, theta + move, True)

    return -jax.jacfwd(score)(jnp.zeros_like(theta)), system.measure(point, slopes)[1]


def _update(system: System, p: Array, theta: Array, damping: ArrayLike) -> Array:
    return damping * p + (1 - damping) * system.psi(p, theta)
