"""The arguments of `monte_carlo`, checked before anything slow begins."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from seesjax._jax.forms import value_digest
from seesjax._jax.library import short_hash
from seesjax.data.checks import require_rows
from seesjax.data.formulas import covariate_columns
from seesjax.estimators.base import Estimator
from seesjax.fitting.checks import check, check_moments
from seesjax.kinds.validation import check_indices, indexes_by_data
from seesjax.model.base import Model
from seesjax.model.options import COV_TYPES, Options
from seesjax.studies.designs import Design
from seesjax.studies.experiment import Experiment, Simulated, portable
from seesjax.studies.fingerprint import Code, describe
from seesjax.studies.outline import Outline
from seesjax.studies.population import Population
from seesjax.studies.runner import identify


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides a study's numbers."""

    population: Population
    designs: tuple[Design, ...]
    estimators: dict[str, Estimator]
    options: Options
    seed: int

    def outline(self) -> Outline:
        model = self.population.model
        return Outline(
            model=type(model).__name__,
            parameters=model.names,
            fixed=tuple(model.names[j] for j in np.flatnonzero(~self.options.free)),
            estimators=tuple(self.estimators),
            designs=self.designs,
            seed=self.seed,
        )

    def experiments(self) -> list[Experiment]:
        """Solve the model at each true value, and check that every estimator suits the draws."""
        model, estimators = self.population.model, tuple(self.estimators.values())
        truth = functools.cache(self.population.truth)
        experiments = []
        for design in self.designs:
            if model.market_column is None:
                require_rows(design.n, int(self.options.free.sum()))
            samples = Simulated(truth(design.theta), design.stream(self.seed), design.n)
            shapes = samples.shapes(model)
            for estimator in estimators:
                check(model, shapes, estimator)
                check_moments(model, shapes, estimator, self.options)
            if indexes_by_data(model, shapes):
                check_indices(model, jax.device_get(samples.sample(model, np.uint32(0))[0]))
            options = self.options.labelled_like(model, np.array(design.theta))
            experiments.append(portable(Experiment(model, estimators, options, samples)))
        return experiments

    def code(self, experiments: list[Experiment]) -> Code:
        """What the model and the estimators compute, and the arrays that they are given."""
        digests, certain = zip(*map(identify, experiments), strict=True)
        given = value_digest((self.population.model, self.estimators, self.population.pool))
        return Code.here(short_hash(f"{digests}{given}") if all(certain) else None)

    def fingerprint(self, model_as_given: Model) -> dict[str, Any]:
        """What a store must share with this study. The model is taken before it was bound."""
        model, rows, options = self.population.model, self.population.rows, self.options
        columns = covariate_columns(model)
        covariates = None if rows is None else {c: rows[c] for c in columns if c in rows}
        settings = {
            name: {"start": options.start[j], "fixed": not options.free[j]}
            | {"lower bound": options.lower[j], "upper bound": options.upper[j]}
            for j, name in enumerate(model.names)
        }
        # Format 1 has neither of these.
        later = {"weighting": options.weighting, "periods": self.population.layout.periods}
        return {
            "model": describe(model_as_given),
            "parameters": list(model.names),
            "estimator names": list(self.estimators),
            "estimators": {name: describe(each) for name, each in self.estimators.items()},
            "seed": self.seed,
            "designs": [
                {"n": design.n, "params": dict(zip(model.names, design.theta, strict=True))}
                for design in self.designs
            ],
            "covariates": describe(covariates),
            "options": describe(settings),
            "cov_type": COV_TYPES[int(options.cov_type)],
            "starts": options.starts,
        } | {name: describe(value) for name, value in later.items() if value is not None}


def named_estimators(estimators: Any) -> dict[str, Estimator]:
    """Estimators by name, from a mapping, or from one or a list that go by their labels."""
    if isinstance(estimators, Mapping):
        names, listed = list(estimators), list(estimators.values())
    else:
        listed = list(estimators) if isinstance(estimators, list | tuple) else [estimators]
        names = [each.label if isinstance(each, Estimator) else "" for each in listed]
    if not listed:
        raise ValueError('`estimators` is empty. Give at least one, as in {"SEES": sj.SEES()}.')
    for name, each in zip(names, listed, strict=True):
        if not isinstance(each, Estimator):
            raise TypeError(f"`estimators` must hold estimators, such as sj.SEES(), not {each!r}.")
        if not isinstance(name, str):
            raise TypeError(f"The names in `estimators` must be strings, not {name!r}.")
        if names.count(name) > 1:
            raise ValueError(f"Two estimators have the label {name!r}. Name them in a dict.")
    return dict(zip(names, listed, strict=True))
