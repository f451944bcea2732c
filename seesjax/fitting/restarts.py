"""The half of the policy that repeats one attempt: from another start, or with other weights.

After each search there are three reasons to search again, in this order: the estimate is a
relabelling of the standard one, there are more `starts`, or GMM has a further step. All three
are decided on arrays, so they need no new program, and hold within `estimate` too.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from seesjax._jax.kernels import kernel
from seesjax.kinds.registry import kind_of
from seesjax.model.base import Model
from seesjax.model.options import Options
from seesjax.model.parameters import Theta
from seesjax.model.solution import Solution, Starts
from seesjax.numerics import linalg
from seesjax.numerics.arrays import put, select, xp
from seesjax.numerics.box import Box
from seesjax.numerics.driver import Iteration
from seesjax.status import Status

_MOST_SEARCHES = 12
# A search whose scale was off by more than this factor had the wrong tolerances.
_MISJUDGED = 100.0
# In standard errors.
_NEGLIGIBLE = 1e-3


class Trial(NamedTuple):
    """Where a search starts and, for moments, its weighting matrix's root and its scale."""

    start: Array
    root: Any = None
    scale: Any = None
    first_step: Any = None


class _State(NamedTuple):
    trial: Trial
    best: Solution
    going: Array
    relabelled: Array
    first: Array
    """The first of the starts under these weights."""
    number: Array
    ends: Starts
    second_step: Array
    searches: Array


@dataclasses.dataclass(frozen=True)
class Restarts(Iteration[_State]):
    """`rows` is the total weight of the data."""

    model: Model
    options: Options
    box: Box
    rows: Any

    def init(self, trial: Trial, blank: Solution) -> _State:
        count, no = self.options.starts, xp.array(False)
        ends = Starts(xp.zeros((count, len(trial.start))), xp.zeros(count), xp.zeros(count, int))
        return _State(trial, blank, ~no, no, trial.start, xp.int64(0), ends, no, xp.int64(1))

    def step(self, state: _State, result: Solution) -> _State:
        onward = self._next_start(state, result)
        if not self.model.defines("canonical"):
            return onward
        box, theta = self.box, _canonical(self.model, result.theta, result.cov, self.options.anchor)
        moved = theta != result.theta
        allowed = xp.all((box.free | ~moved) & (box.lower <= theta) & (theta <= box.upper))
        again = ~state.relabelled & result.converged & xp.any(moved) & allowed
        relabelled = state._replace(trial=state.trial._replace(start=theta), relabelled=again)
        return select(again, relabelled, onward._replace(relabelled=again))

    def terminate(self, state: _State) -> Array:
        return ~state.going

    def solution(self, state: _State) -> Solution:
        """The best search. For moments it loses its scale, so its `loglik` is −objective / 2."""
        best, weighting = state.best, self.options.weighting
        if self.options.starts > 1:
            best = dataclasses.replace(best, starts=state.ends)
        if best.moments is None or weighting is None:
            return best

        def unscaled(part: Any) -> Any:
            return part and dataclasses.replace(part, loglik=part.loglik / state.trial.scale)

        return dataclasses.replace(
            best,
            loglik=-best.moments.objective / 2,
            path=unscaled(best.path),
            starts=unscaled(best.starts),
            moments=dataclasses.replace(
                best.moments,
                two_step=state.second_step & (not weighting.diagonal and weighting.held is None),
            ),
        )

    def _next_start(self, state: _State, found: Solution) -> _State:
        """One start is the usual one, and the rest are scattered around the best so far."""
        if self.options.starts == 1:
            return self._next_step(state._replace(best=found))
        best, number = state.best, state.number + 1
        better = found.converged & (~best.converged | (found.loglik > best.loglik + 1e-6))
        best = select((number == 1) | better, found, best)
        ends = put(state.ends, state.number, Starts(found.theta, found.loglik, found.status))
        state = state._replace(best=best, ends=ends)
        trial = state.trial._replace(start=self._scatter(best, state.first, number))
        another = state._replace(trial=trial, number=number)
        return select(number < self.options.starts, another, self._next_step(state))

    def _next_step(self, state: _State) -> _State:
        """GMM searches again at a better scale, from a better mirror, or with efficient weights."""
        best, (_, root, scale, first_step), weighting = (
            state.best,
            state.trial,
            self.options.weighting,
        )
        if weighting is None or (fit := best.moments) is None:
            return state._replace(going=xp.array(False))
        misjudged = xp.abs(xp.log(fit.scale / scale)) > xp.log(_MISJUDGED)
        settled = best.converged & (best.gradient_norm < _NEGLIGIBLE)
        again = (misjudged & ~settled) | xp.any(xp.abs(fit.onward - best.theta) > 0)
        again &= xp.all(xp.isfinite(best.theta)) & (state.searches < _MOST_SEARCHES)

        update = weighting.two_step & ~state.second_step & best.converged & ~again
        # The data's own statistics gave their weights before the first search.
        update &= fit.observed is None or kind_of(self.model).by_row
        if weighting.diagonal:
            efficient, regular = linalg.whitening(weighting.part_of(fit.spread))
        else:
            efficient, regular = fit.to_efficient
            efficient = efficient @ root
        status = xp.where(update & ~regular, Status.SINGULAR_MOMENTS, best.status)
        going = again | (update & regular)
        scale = xp.where(going, xp.where(update, 1.0, fit.scale), scale)
        return state._replace(
            trial=Trial(fit.onward, xp.where(update, efficient, root), scale, first_step & ~update),
            best=dataclasses.replace(best, status=status),
            going=going,
            first=fit.onward,
            number=xp.int64(0),
            second_step=state.second_step | (update & regular),
            searches=state.searches + 1,
        )

    def _scatter(self, best: Solution, first: Array, number: Array) -> Array:
        """A random start: uniform between two bounds, and otherwise far out along the covariance.

        The spread is the uncertainty of a sample of four rows, so it does not depend on units.
        """
        box, (noise, share) = self.box, _draws(self.options.seed, number, len(first))
        known = best.converged & box.free & ~best.on_bound
        root, _ = linalg.inverse_root(best.cov, known)
        shaped = xp.nan_to_num(best.cov) @ root @ noise * xp.sqrt(self.rows / 4)
        theta = xp.where(known, best.theta + shaped, first + (1 + xp.abs(first)) * noise)
        # Reflect rather than clip: a model is often undefined on its bounds.
        theta = xp.where(theta < box.lower, 2 * box.lower - theta, theta)
        theta = xp.where(theta > box.upper, 2 * box.upper - theta, theta)
        width = box.upper - box.lower
        theta = xp.where(xp.isfinite(width), box.lower + width * share, theta)
        return xp.where(box.free, theta, first)


@kernel
def _canonical(model: Model, theta: Array, cov: Array, anchor: Array | None) -> Array:
    """The model's standard labelling, or the one closest to `anchor` in standard errors."""
    named = Theta(theta, model.names)
    if anchor is None:
        return jnp.asarray(model.canonical(named))
    others, variance = jnp.asarray(model.relabellings(named)), jnp.diagonal(cov)
    gaps = jnp.where(variance > 0, (others - anchor) ** 2 / variance, 0.0)
    return others[jnp.argmin(gaps.sum(axis=1))]


@kernel
def _draws(seed: Array, number: Array, size: int) -> tuple[Array, Array]:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
    return jax.random.normal(keys[0], (size,)), jax.random.uniform(keys[1], (size,))
