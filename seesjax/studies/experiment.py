"""Many samples, each to be fitted alike: those of a study's design, or of a bootstrap."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from seesjax.estimators.base import Remedy
from seesjax.fitting.policy import remedies_of
from seesjax.kinds.drawing import Truth
from seesjax.model.base import Data, Model
from seesjax.model.options import Options
from seesjax.model.weights import Sampling
from seesjax.studies.designs import simulation_draws
from seesjax.studies.population import draw_replication

# The bootstrap's generator has always drawn this many replications at a time.
_DRAWN_TOGETHER = 16


class Samples(eqx.Module):
    """Samples that are known by their numbers."""

    @abc.abstractmethod
    def inputs(self, numbers: np.ndarray) -> np.ndarray:
        """On the host: a row for each of these samples, from which `sample` makes it."""

    @abc.abstractmethod
    def sample(self, model: Model, row: Any) -> tuple[Data, Sampling | None, Any]:
        """The data, their weights, and whether they are fit to estimate on."""

    @abc.abstractmethod
    def shapes(self, model: Model) -> Data:
        """The data of any sample, or just their shapes."""

    @abc.abstractmethod
    def draws(self, usual: Array, row: Array) -> Array:
        """The sample's own key for simulated moments, as two words."""

    def for_program(self) -> "Samples":
        """Without what only the host reads, so that a change in that compiles nothing."""
        return self


class Simulated(Samples):
    """Drawn from the model."""

    truth: Truth
    stream: Any
    n: int = eqx.field(static=True)

    def inputs(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(numbers, np.uint32)

    def sample(self, model: Model, row: Any) -> tuple[Data, None, Array]:
        drawn = draw_replication(model, self.truth, self.stream, row, self.n)
        return drawn.data, None, drawn.ok

    def shapes(self, model: Model) -> Data:
        return eqx.filter_eval_shape(self.sample, model, np.uint32(0))[0]

    def draws(self, usual: Array, row: Array) -> Array:
        return simulation_draws(self.stream, row)


class Resampled(Samples):
    """One sample's rows, weighted by how often each of `count` groups was drawn.

    `states` holds the generator's state before each run of draws, so any worker can repeat them.
    """

    data: Data
    sampling: Sampling
    groups: Any
    states: Any
    sizes: Any
    count: int = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        sampling: Sampling,
        groups: np.ndarray,
        count: int,
        replications: int,
        seed: int,
        sizes: np.ndarray | None = None,
    ) -> None:
        generator, states = np.random.default_rng(seed), []
        for _ in range(0, replications, _DRAWN_TOGETHER):
            state: Any = generator.bit_generator.state
            words = (divmod(x, 2**64) for x in state["state"].values())
            states.append([*next(words), *next(words), state["has_uint32"], state["uinteger"]])
            _draw(generator, count, sizes)
        self.data, self.sampling, self.groups = data, sampling, groups
        self.count, self.sizes = count, sizes
        self.states = np.array(states, np.uint64)

    def inputs(self, numbers: np.ndarray) -> np.ndarray:
        runs = {run: self._run(run) for run in np.unique(numbers // _DRAWN_TOGETHER).tolist()}
        places = zip(*np.divmod(numbers, _DRAWN_TOGETHER), strict=True)
        return np.array([runs[run][k][self.groups] for run, k in places], float)

    def sample(self, model: Model, row: Any) -> tuple[Data, Sampling, bool]:
        return self.data, self.sampling.resampled(row), True

    def shapes(self, model: Model) -> Data:
        return self.data

    def draws(self, usual: Array, row: Array) -> Array:
        # The counts are as good as a number for the sample.
        places = jax.random.bits(jax.random.key(0), row.shape, np.uint32)
        return simulation_draws(usual, (row.astype(np.uint32) * places).sum(dtype=np.uint32))

    def for_program(self) -> Samples:
        return eqx.tree_at(lambda own: (own.groups, own.states), self, (None, None))

    def _run(self, run: int) -> np.ndarray:
        high, low, high_step, low_step, has_half, half = self.states[run].tolist()
        source = np.random.PCG64()
        source.state = {
            "bit_generator": "PCG64",
            "state": {"state": high << 64 | low, "inc": high_step << 64 | low_step},
            "has_uint32": has_half,
            "uinteger": half,
        }
        return _draw(np.random.Generator(source), self.count, self.sizes)


class Experiment(eqx.Module):
    """All that a replication depends on, besides its number.

    Each estimator begins at this `place` in its list of attempts.
    """

    model: Model
    estimators: tuple[Any, ...]
    options: Options
    samples: Samples
    place: int = eqx.field(static=True, default=0)

    def remedies(self) -> list[list[Remedy]]:
        """Each estimator's attempts."""
        data = self.samples.shapes(self.model)
        return [remedies_of(each, self.model, data) for each in self.estimators]


def portable(experiment: Experiment) -> Experiment:
    """An array that is tied to some devices could not be used on all of them."""

    def freed(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and leaf.committed):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(jax.device_put(words), impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)

    return jax.tree.map(freed, experiment)


def _draw(generator: np.random.Generator, count: int, sizes: np.ndarray | None) -> np.ndarray:
    """How many times over each group is drawn. One of these `sizes` stands for that many."""
    if sizes is not None:
        drawn = generator.multinomial(int(sizes.sum()), sizes / sizes.sum(), _DRAWN_TOGETHER)
        return drawn / np.maximum(sizes, 1)
    picks = generator.integers(count, size=(_DRAWN_TOGETHER, count))
    return np.array([np.bincount(each, minlength=count) for each in picks])
