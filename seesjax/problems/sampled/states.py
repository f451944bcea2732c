"""Where a sampled model's equilibrium is imposed: at the states that matter to those observed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.model import Data
from seesjax.core.parameters import Theta
from seesjax.core.sampled import BURN_IN, Expansion, Features, SampledModel, spread_picks, walk
from seesjax.problems.sampled.system import count_features

_FEWEST = 1024
# A value depends on states further ahead too, but by then play has all but settled.
_HORIZON = 40
# Enough to keep p sane where play rarely goes, and too little to cost accuracy where it does.
_MASS_ANYWHERE = 0.02


class Sample(NamedTuple):
    """States that were `seen`, states that play leads to from them, and states from anywhere."""

    seen: Data
    ahead: Data
    anywhere: Data

    @staticmethod
    def of(model: SampledModel, sieve: Features, data: Data, weights: Array) -> "Sample":
        """A sample that has yet to look ahead. Each degree has its own, so a finer one is fresh."""
        count = count_states(model, sieve)
        keys = jax.random.split(jax.random.key(sieve.degree), 2)
        anywhere = model.draw_anywhere(keys[0], count // 4)
        seen = model.draw_anywhere(keys[1], count // 2)
        if data:
            # Sorting makes the picks the same in any order of the rows, and spreads them evenly.
            order = jnp.lexsort(
                jnp.vstack([data[name].reshape(len(weights), -1).T for name in seen])
            )
            picks = order[spread_picks(weights[order], count // 2, 0.618 * (sieve.degree + 1) % 1)]
            seen = {name: data[name][picks].astype(like.dtype) for name, like in seen.items()}
        return Sample(seen, _every_other(seen), anywhere)

    def played(self, p: Expansion, theta: Theta, observed: bool) -> "Sample":
        """The sample under the play that `p` implies. The steady state stands in for data."""
        keys = jax.random.split(jax.random.fold_in(jax.random.key(p.degree), 1), 3)
        seen = self.seen if observed else walk(p.model, keys[0], p, theta, self.seen, BURN_IN // 3)
        origins = _every_other(seen)
        share = jax.random.uniform(keys[1], (_length(origins),))
        periods = jnp.ceil(_HORIZON * share**2).astype(int)
        return self._replace(seen=seen, ahead=walk(p.model, keys[2], p, theta, origins, periods))

    def pooled(self) -> tuple[Data, Array]:
        """All the states, and the mass of each."""
        masses = np.repeat([1.0, 1.0, _MASS_ANYWHERE], [_length(part) for part in self])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *self), jnp.asarray(masses)


def count_states(model: SampledModel, sieve: Features) -> int:
    return max(_FEWEST, sieve.states_per_feature * count_features(model, sieve.degree))


def _every_other(states: Data) -> Data:
    return jax.tree.map(lambda column: column[::2], states)


def _length(states: Data) -> int:
    return len(jax.tree.leaves(states)[0])
