"""A sampled model as the engine sees it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seesjax._jax.kernels import kernel
from seesjax._jax.staging import stage
from seesjax.errors import ModelError
from seesjax.kinds.kind import Kind
from seesjax.kinds.memory import require_memory
from seesjax.kinds.problem import Problem
from seesjax.kinds.sampled.projection import Projection
from seesjax.kinds.sampled.shapes import count_features, shape_of
from seesjax.kinds.sampled.states import Sample, count_states, has_states
from seesjax.kinds.sampled.system import SEARCH, ProjectedSystem
from seesjax.kinds.system import System
from seesjax.model.base import Data
from seesjax.model.criteria import Criterion, unweighted
from seesjax.model.parameters import Theta
from seesjax.model.sampled import Expansion, SampledModel
from seesjax.model.solution import Fitted
from seesjax.sieves import Features, Observed, PenaltyPoints, Sieve

_RELAXATIONS = 60
# Iterating Ψ on a sample that play has left behind can diverge, so a search from nothing takes a
# few iterations at a time, each time on states drawn anew.
_ROUGH_ROUNDS = 6
# A larger residual, as a share of p's spread, means that the features miss something.
_LARGEST_MISFIT = 0.05
_HIGHEST_DEGREE = 30
# The check keeps this share of the ridge, and so sees most of the error that the ridge makes.
_RIDGE_IN_CHECK = 0.1


class Sampled(Kind):
    name = "sampled"
    samples_states = True
    if_too_coarse = "Try `Features` of a higher degree, or with more `states_per_feature`."
    model: SampledModel

    def problem(
        self, data: Data, criterion: Criterion, theta: Array, sieve: Sieve, points: PenaltyPoints
    ) -> Problem:
        raise self._refusal("a finite ω")

    def system(self, data: Data, criterion: Criterion) -> System:
        raise self._refusal("an exact solution")

    def takes_limit(self, data: Data, sieve: Sieve) -> bool:
        return True

    @kernel
    def projected(
        self, data: Data, criterion: Criterion, sieve: Sieve, theta: Array
    ) -> ProjectedSystem:
        assert isinstance(sieve, Features)

        def improve(system: ProjectedSystem, p: Array, left: Array) -> Array:
            return system.relax(p, theta, left * _RELAXATIONS)

        return self._settle(data, criterion, sieve, theta, None, improve, rounds=2)

    def extent(self, data: Data) -> tuple[int, int, int]:
        return count_states(self.model, self._own_sieve), 1, math.prod(shape_of(self.model))

    @kernel
    def equilibrium(self, theta: Array, data: Data, guess: Array | None) -> tuple[Any, Array]:
        """The coefficients: on the sieve of `guess`, or else on one finer than the default."""
        sieve = self._sieve_of(guess) or self._own_sieve.grown()
        guess = guess if self._sieve_of(guess) else None
        self._require_memory(sieve)
        held = lax.stop_gradient(theta)
        cold = True if guess is None else jnp.isnan(guess).any()

        def improve(system: ProjectedSystem, p: Array, left: Array) -> Array:
            return lax.cond(
                left < 2,
                lambda: system.solve(p, held).point,
                lambda: system.relax(p, held, _RELAXATIONS // _ROUGH_ROUNDS),
            )

        rounds = 2 + cold * _ROUGH_ROUNDS
        system = self._settle(data, unweighted(data), sieve, held, guess, improve, rounds)
        p, found = system.root(theta)
        misfit = system.misfit(lax.stop_gradient(p), held)
        return system.unstack(p), found[0] & (misfit < _LARGEST_MISFIT)

    def readable(self, equilibrium: Any) -> Expansion:
        sieve = self._sieve_of(equilibrium)
        assert sieve is not None
        return Expansion(self.model, sieve.degree, equilibrium)

    def check_pairing(self, data: Data, sieve: Sieve, points: PenaltyPoints) -> None:
        if not isinstance(sieve, Features):
            raise self._refusal(sieve.label)
        if not isinstance(points, Observed):
            raise self._refusal(f"{type(points).__name__} points")
        self._require_memory(sieve.grown())

    def finer(self, data: Data, sieve: Sieve) -> list[Sieve]:
        assert isinstance(sieve, Features)
        return [sieve.grown(), sieve.grown().grown(), sieve.grown().grown().grown()]

    def _can_judge(
        self, system: ProjectedSystem, sieve: Sieve | None, fitted: Fitted, p: Array, theta: Array
    ) -> Any:
        return system.misfit(p, theta) < _LARGEST_MISFIT

    @kernel
    def equations(
        self, data: Data, criterion: Criterion, sieve: Sieve | None, fitted: Fitted, theta: Array
    ) -> tuple[ProjectedSystem, Array]:
        """The next finer sieve, on fresh states that follow from the fitted play."""
        sieve = sieve if isinstance(sieve, Features) else self._own_sieve
        finer, coarse = sieve.grown(), Expansion(self.model, sieve.degree, fitted.p)
        sample = Sample.of(self.model, finer, data, criterion.weights)
        sample = sample.played(coarse, Theta(theta, self.model.names), has_states(data))
        projection = Projection.of(self.model, finer, sample, _RIDGE_IN_CHECK)
        start = projection.coordinates(jax.vmap(coarse)(projection.states))
        return ProjectedSystem(self.model, data, criterion, finer.degree, projection, start), start

    def _settle(
        self,
        data: Data,
        criterion: Criterion,
        sieve: Features,
        theta: Array,
        guess: Array | None,
        improve: Callable[[ProjectedSystem, Array, Array], Array],
        rounds: int | Array,
    ) -> ProjectedSystem:
        """The sample depends on play, and play on the sample, so improve each in turn.

        `improve` is told how many rounds are left after its own.
        """
        model, degree, named = self.model, sieve.degree, Theta(theta, self.model.names)

        def system_on(projection: Projection, p: Array) -> ProjectedSystem:
            return ProjectedSystem(model, data, criterion, degree, projection, p)

        def turn(state: tuple[Sample, Array, Array]) -> tuple[Sample, Array, Projection, Array]:
            sample, coefficients, left = state
            last = Expansion(model, degree, coefficients)
            sample = lax.cond(
                jnp.isnan(coefficients).any(),
                lambda: sample,
                lambda: sample.played(last, named, has_states(data)),
            )
            projection = Projection.of(model, sieve, sample)
            known = jax.vmap(last)(projection.states)
            rough = jax.vmap(lambda state: model.guess(named, state))(projection.states)
            p = projection.coordinates(jnp.where(jnp.isnan(known), rough, known))
            p = improve(system_on(projection, p), p, left)
            return sample, system_on(projection, p).unstack(p), projection, p

        if guess is None:
            guess = jnp.full((count_features(model, degree), *shape_of(model)), jnp.nan)
        sample = Sample.of(model, sieve, data, criterion.weights)
        staged, blank = stage(turn, (sample, guess, jnp.int64(0)))
        first = sample, guess, *blank[2:]
        last = lax.fori_loop(0, rounds, lambda k, last: staged((*last[:2], rounds - 1 - k)), first)
        return system_on(*last[2:])

    @property
    def _own_sieve(self) -> Features:
        sieve = self.model.sieve()
        if not isinstance(sieve, Features):
            raise self._refusal(sieve.label)
        return sieve

    def _sieve_of(self, coefficients: Array | None) -> Features | None:
        """The sieve to which these coefficients belong, if any."""
        if coefficients is None or coefficients.shape[1:] != shape_of(self.model):
            return None
        for degree in range(_HIGHEST_DEGREE):
            count = count_features(self.model, degree)
            if count >= len(coefficients):
                sieve = dataclasses.replace(self._own_sieve, degree=degree)
                return sieve if count == len(coefficients) else None
        return None

    def _require_memory(self, sieve: Features) -> None:
        features, states = count_features(self.model, sieve.degree), count_states(self.model, sieve)
        functions = math.prod(shape_of(self.model))
        require_memory(
            states * (features + 30 * functions)
            + functions * features * (features + SEARCH.window),
            f"{sieve.label} has {functions * features:,} coefficients at {states:,} states, and",
            "Use a lower degree, or a smaller model.",
        )

    def _refusal(self, wanted: str) -> ModelError:
        return ModelError(
            f"{self.model.describe_states()}, which rules out {wanted}. Use SEES() with its "
            "defaults, or with a sieve such as sj.sieves.Features(3)."
        )
