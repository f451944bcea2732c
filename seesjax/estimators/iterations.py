"""The pseudo-likelihood iteration, run k times or to its fixed point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seesjax._jax.staging import stage
from seesjax.estimators.base import Optimum
from seesjax.estimators.first_stages import FirstStage
from seesjax.kinds.pseudo import maximise_pseudo, pseudo_loglik
from seesjax.kinds.registry import system_of
from seesjax.kinds.system import System
from seesjax.model.criteria import Likelihood
from seesjax.model.solution import Path
from seesjax.numerics import implicit, linalg
from seesjax.numerics.box import Box
from seesjax.numerics.newton import RUNNING, Outcome
from seesjax.status import Status

_TOLERANCE = 1e-9
_LEVEL, _RUNNING_ON = 1e-10, 1e-4


def iterate_k_times(
    system: System, first: FirstStage, start: Array, box: Box, steps: int, damping: ArrayLike
) -> Optimum:
    """k iterations, with each row's influence carried from the first stage through them all."""

    def estimate(weights: Array) -> tuple[Array, tuple[Outcome, Array]]:
        reweighted = system_of(system.model, system.data, Likelihood(weights))

        def iterate(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, Outcome]:
            p, theta = state[0], state[2]
            outcome = maximise_pseudo(system, *lax.stop_gradient((p, theta)), box)
            theta = box.clip(outcome.point)
            # A Newton step of length zero, whose derivative is that of the maximum.
            score = jax.grad(pseudo_loglik, 2)(reweighted, p, theta)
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
    return Optimum(
        theta,
        status,
        -last.probe.merit,
        last.probe.distance,
        jnp.int64(steps),
        information,
        _pseudo_terms(system, p, theta),
        system.fitted(p, theta),
        corrected_scores=influence.T @ information,
        path=Path(jnp.ones(steps, dtype=bool), outcomes.probe.point, -outcomes.probe.merit),
    )


class _State(NamedTuple):
    number: Array
    p: Array
    outcome: Outcome
    path: Path
    status: Array
    landmark: Array
    """p at the last power of two. A cycle of any length soon returns to it."""
    changes: Array


def iterate_to_convergence(
    system: System, p: Array, start: Array, box: Box, max_steps: int, damping: ArrayLike
) -> Optimum:
    """The NPL fixed point, or a status that says how the iteration failed."""
    maximise, blank = stage(lambda at: maximise_pseudo(system, at[0], at[1], box), (p, start))

    def iterate(state: _State) -> _State:
        count = state.number
        outcome = maximise((state.p, jnp.where(count == 0, start, state.outcome.point)))
        theta = box.clip(outcome.point)
        p = _update(system, state.p, theta, damping)
        change, back = (
            jnp.max(jnp.abs(p - q) / (1 + jnp.abs(p))) for q in (state.p, state.landmark)
        )
        changes = state.changes.at[count].set(jnp.max(jnp.abs(p - state.p)))

        # Were the changes shrinking, the last quarter's largest would be below the one before.
        quarter = jnp.arange(max_steps) * 4 // max_steps
        earlier, later = (jnp.max(changes, where=quarter == k, initial=0) for k in (2, 3))
        shrinking = (later < 0.9 * earlier) | (max_steps < 20)
        unfinished = jnp.where(shrinking, Status.MAX_STEPS, Status.DIVERGED)
        status = jnp.where(count + 1 >= max_steps, unfinished, RUNNING)
        # Under separation p runs on while the likelihood stands still, until rounding takes over.
        level = jnp.abs(outcome.probe.merit - state.outcome.probe.merit) < _LEVEL
        runs_on = (
            (count > 1) & (change > _RUNNING_ON) & (changes[count] > 0.999 * changes[count - 1])
        )
        status = jnp.where(level & runs_on, Status.DIVERGED, status)
        status = jnp.where(back < 1e-4 * change, Status.CYCLE, status)
        status = jnp.where(change < _TOLERANCE * (1 - damping), outcome.status, status)
        blown = jnp.where(count == 0, Status.NOT_FINITE, Status.DIVERGED)
        status = jnp.where(jnp.isfinite(change + outcome.probe.merit), status, blown)

        row = Path(jnp.array(True), theta, -outcome.probe.merit)
        path = jax.tree.map(lambda rows, new: rows.at[count].set(new), state.path, row)
        landmark = jnp.where((count & (count + 1)) == 0, p, state.landmark)
        return _State(count + 1, p, outcome, path, status, landmark, changes)

    zeros = jnp.zeros(max_steps)
    path = Path(zeros.astype(bool), jnp.zeros((max_steps, len(start))), zeros)
    state = _State(jnp.int64(0), p, blank, path, jnp.int64(RUNNING), p, zeros)
    state = lax.while_loop(lambda state: state.status == RUNNING, iterate, state)

    p, last, theta = state.p, state.outcome.probe, box.clip(state.outcome.point)
    slopes = implicit.sensitivity(system.condition, p, theta, system.linearise(p, theta)[1])

    def score(move: Array) -> Array:
        return jax.grad(pseudo_loglik, 2)(system, p + slopes @ move, theta + move)

    def true_terms(move: Array) -> Array:
        return system.terms(p + slopes @ move, theta + move)

    still = jnp.zeros_like(theta)
    return Optimum(
        theta,
        state.status,
        -last.merit,
        last.distance,
        state.number,
        last.details,
        _pseudo_terms(system, p, theta),
        system.fitted(p, theta),
        jacobian=-jax.jacfwd(score)(still),
        full_scores=jax.jacfwd(true_terms)(still),
        path=state.path,
    )


def _update(system: System, p: Array, theta: Array, damping: ArrayLike) -> Array:
    return damping * p + (1 - damping) * system.psi(p, theta)


def _pseudo_terms(system: System, p: Array, theta: Array) -> Callable[[Array], Array]:
    return lambda move: system.terms(system.psi(p, theta + move), theta + move)
