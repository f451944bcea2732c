"""Where a sampled model's equilibrium is imposed: at the states that matter to those observed."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seesjax.kinds.sampled.shapes import count_features
from seesjax.model.base import Data
from seesjax.model.parameters import Theta
from seesjax.model.sampled import BURN_IN, Expansion, SampledModel, spread_picks, walk
from seesjax.model.simulated import TARGETS
from seesjax.sieves import Features

_FEWEST = 1024
# Times the states that the sieve needs. Leaving observed states out adds noise to the estimate.
_MOST_SEEN = 3
# A value depends on states further ahead too, but by then play has all but settled.
_HORIZON = 40
# Beside 1 for an observed state. Errors that average out at the observed states barely move the
# estimate, so the others have just enough mass to keep p sane where the data do not reach.
_MASS_AHEAD, _SHARE_ANYWHERE = 0.3, 0.01


class Sample(NamedTuple):
    """States that were `seen`, states that play leads to from them, and states from anywhere.

    `ahead` has a first axis for the stops along each path: one, unless repeats are merged.
    """

    seen: Data
    masses: Array
    ahead: Data
    anywhere: Data

    @staticmethod
    def of(model: SampledModel, sieve: Features, data: Data, weights: Array) -> "Sample":
        """A sample that has yet to look ahead. Each degree has its own, so a finer one is fresh."""
        count = count_states(model, sieve)
        # Where repeats are merged, more states cost nothing.
        merges = covers_all(model, sieve)
        spare = 16 * (model.count_states() or 0) if merges else count // 2
        drawn = model.draw_anywhere(jax.random.key(sieve.degree), count + spare)
        seen, anywhere = _take(drawn, slice(count)), _take(drawn, slice(count, None))
        if not has_states(data):
            seen, weights = _take(seen, slice(count // 2)), jnp.ones(count // 2)
        else:
            seen = {name: jnp.asarray(data[name], like.dtype) for name, like in seen.items()}
            # Sorted, the rows give the same picks in any order, and picks are spread evenly.
            order = _order(seen)
            seen, weights = _take(seen, order), weights[order]
        if len(weights) > _MOST_SEEN * count and not merges:
            picks = spread_picks(weights, _MOST_SEEN * count, 0.618 * (sieve.degree + 1) % 1)
            seen, weights = _take(seen, picks), jnp.ones(len(picks))
        masses = weights * jnp.count_nonzero(weights) / weights.sum()
        origins = spread_picks(masses, max(count // 4, count - len(masses)))
        stops = np.zeros((_HORIZON if merges else 1, 1), dtype=int)
        return Sample(seen, masses, _take(seen, stops + origins), anywhere)

    def played(self, p: Expansion, theta: Theta, observed: bool) -> "Sample":
        """The sample under the play that `p` implies. The steady state stands in for data."""
        keys = jax.random.split(jax.random.fold_in(jax.random.key(p.degree), 1), 3)
        seen = self.seen if observed else walk(p.model, keys[0], p, theta, self.seen, BURN_IN // 3)
        stops, paths = jax.tree.leaves(self.ahead)[0].shape[:2]
        origins = _take(seen, spread_picks(self.masses, paths))
        periods = jnp.ceil(_HORIZON / stops * jax.random.uniform(keys[1], (paths,)) ** 2)

        def go_on(now: Data, key: Array) -> tuple[Data, Data]:
            later = walk(p.model, key, p, theta, now, periods.astype(int))
            return later, later

        ahead = lax.scan(go_on, origins, jax.random.split(keys[2], stops))[1]
        return self._replace(seen=seen, ahead=ahead)

    def pooled(self, model: SampledModel) -> tuple[Data, Array]:
        """All the states, and the mass of each."""
        ahead = {name: column.reshape(-1, *column.shape[2:]) for name, column in self.ahead.items()}
        states = jax.tree.map(lambda *x: jnp.concatenate(x), self.seen, ahead, self.anywhere)
        later = jnp.full(_length(ahead), _MASS_AHEAD / _length(self.ahead))
        masses, spare = jnp.append(self.masses, later), _length(self.anywhere)
        masses = jnp.append(masses, jnp.full(spare, _SHARE_ANYWHERE * masses.sum() / spare))
        most = model.count_states()
        return (
            (states, masses)
            if most is None or most >= len(masses)
            else _merged(states, masses, most)
        )


def has_states(data: Data) -> bool:
    return bool(data) and TARGETS not in data


def count_states(model: SampledModel, sieve: Features) -> int:
    """About how many states the sieve needs."""
    return max(_FEWEST, sieve.states_per_feature * count_features(model, sieve.degree))


def covers_all(model: SampledModel, sieve: Features) -> bool:
    """Whether the states are so few that a sample is drawn to hold them all."""
    return (model.count_states() or math.inf) <= count_states(model, sieve)


def _merged(states: Data, masses: Array, most: int) -> tuple[Data, Array]:
    order = _order(states)
    keys = _keys(states)[:, order]
    numbers = jnp.append(0, jnp.cumsum((keys[:, 1:] != keys[:, :-1]).any(axis=0)))
    firsts = jnp.zeros(most, dtype=order.dtype).at[numbers].max(order)
    return _take(states, firsts), jax.ops.segment_sum(masses[order], numbers, most)


def _keys(states: Data) -> Array:
    return jnp.vstack([column.reshape(len(column), -1).T for column in states.values()])


def _order(states: Data) -> Array:
    return jnp.lexsort(_keys(states))


def _take(states: Data, places: Array | np.ndarray | slice) -> Data:
    return {name: column[places] for name, column in states.items()}


def _length(states: Data) -> int:
    return len(jax.tree.leaves(states)[0])
