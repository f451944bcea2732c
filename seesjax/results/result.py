"""The result of a fit."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seesjax.console import printable
from seesjax.errors import ModelError
from seesjax.io.archive import CorruptFile, FilePath, write_archive
from seesjax.io.table import Table
from seesjax.model.base import Data, Model
from seesjax.model.solution import Fitted, Solution
from seesjax.model.weights import Sampling
from seesjax.results import (
    counterfactual,
    derived,
    enumeration,
    figures,
    functions,
    moments,
    nesting,
    peaks,
    profiles,
    resampling,
    simulating,
)
from seesjax.results.attributes import Attributes
from seesjax.results.context import FitContext
from seesjax.results.distance import Distance, measure, too_costly
from seesjax.results.record import Record
from seesjax.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Attributes):
    """Estimates, diagnostics and inference, from `fit` or `load`.

    Each frame is built when it is read, so changing one changes nothing here. What an estimator
    does not produce, such as `omega` for the MLE, is None.
    """

    def __init__(self, record: Record, fit: FitContext | None) -> None:
        self._record = record
        self._fit = fit
        self._distance: Distance | None = None
        self._digests: dict[str, str] | None = None
        self._noted = fit is None or not record.converged

    @classmethod
    def from_fit(cls, fit: FitContext, solution: Solution) -> "Result":
        """Wrap a solution with NumPy leaves."""
        return cls(Record.from_fit(fit, solution), fit)

    @classmethod
    def from_archive(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Result":
        """Rebuild what `save` wrote."""
        try:
            result = cls(Record.from_archive(meta["labels"], arrays), None)
            result._distance = Distance(**meta["distance"])
            result._digests = meta["digests"]
        except (KeyError, TypeError) as error:
            raise CorruptFile(f"The file does not hold a whole result: {error}") from error
        return result

    def save(self, path: FilePath) -> None:
        """Write one file, which `load` reads without the model. It holds no code."""
        distance = dataclasses.asdict(self._distance_if_cheap())
        labels, arrays = self._with_notes().to_archive()
        meta = {"labels": labels, "distance": distance, "digests": self._candidate().digests}
        write_archive(path, "result", meta, arrays)

    def __repr__(self) -> str:
        return printable(f"<Result of {self._record.title}>")

    @functools.cached_property
    def model(self) -> Model:
        """The model as it was fitted: bound to the data, and with what it calibrates filled in."""
        return derived.calibrated(self._live("`model`"))

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows that the fit used."""
        return self._given("`data`").frame.to_pandas()

    def profile_intervals(
        self, names: str | Sequence[str] | None = None, level: float = 0.95
    ) -> Table:
        """Profile-likelihood intervals, which follow the likelihood where it is not quadratic.

        Each limit takes a few refits. A limit is the parameter's bound, which may be infinite, if
        the likelihood never falls far enough.

        Args:
            names: The parameters; by default all that are not fixed.
            level: The confidence level.
        """
        fit = self._live("A profile interval")
        return profiles.profile_intervals(self._record, fit, names, level)

    def distance_to_mle(self) -> pd.Series:
        """One Newton step of the exact likelihood from the estimate, in standard errors.

        It is about (MLE − estimate) / standard error. Above 0.1, use a larger sieve.
        """
        distance = self._measured_distance()
        if distance.step is None:
            raise ModelError(f"The distance to the MLE is not available: {distance.reason}")
        return self._series(np.array(distance.step), "distance_to_mle")

    def summary(self, level: float = 0.95) -> Table:
        """Estimates and intervals, with notes on whether to trust them."""
        checked = self._record.sieved and self.converged
        distance = self._distance_if_cheap() if checked else None
        return summarise(self._with_notes(), distance, level)

    def delta_method(self, function: functions.Function, level: float = 0.95) -> Table:
        """Estimates, standard errors and intervals for a JAX function of θ.

        The function reads `theta["name"]` or `theta.vector`, and returns a scalar, an array, or
        a dict of them.
        """
        return functions.delta_method(self._record, function, level)

    def derive(
        self,
        function: Callable[..., Any],
        data: Any = None,
        params: Mapping[str, Any] | None = None,
        *,
        args: tuple[Any, ...] = (),
        index: Any = None,
        level: float = 0.95,
    ) -> Table:
        """Estimates, standard errors and intervals for a JAX function of the equilibrium.

        Args:
            function: Takes `(model, theta, p, data, *args)`, and returns a scalar, an array or a
                dict of them. `p` is the exact equilibrium, with a row for each row of the data
                if each has its own. `data` holds the encoded columns, and under "_weight" the
                sampling weights.
            data: New rows, with or without outcomes; the estimation data by default.
            params: Values that replace some of the estimates, and are taken as known.
            args: Further arguments. An array among them can change without a new compilation.
            index: Labels for the elements of each array that the function returns.
            level: The confidence level of the intervals.
        """
        fit = self._live("A derived quantity")
        return derived.derive(self._record, fit, function, data, params, args, index, level)

    def wald_test(self, null: Mapping[str, float] | functions.Function) -> functions.ChiSquaredTest:
        """Test that parameters have these values, or that a JAX function of θ is zero."""
        return functions.wald_test(self._record, null)

    def lr_test(self, other: "Result") -> functions.ChiSquaredTest:
        """The likelihood-ratio test of two nested fits to the same data, in either order."""
        if not isinstance(other, Result):
            raise TypeError(f"`lr_test` takes another result, not {type(other).__name__}.")
        for fit in filter(None, (self._fit, other._fit)):
            fit.seen.require_unchanged("A likelihood-ratio test")
        return nesting.likelihood_ratio(self._candidate(), other._candidate())

    def j_test(self) -> functions.ChiSquaredTest:
        """Hansen's test of the over-identifying moments, valid under any weighting."""
        return moments.j_test(self._record)

    def moments(self) -> Table:
        """The observed moments beside the fitted ones, with the standard error of each moment.

        A model that writes `moments` fits their means, which should be 0.
        """
        return moments.table(self._record)

    def sensitivity(self, scaled: bool = False) -> Table:
        """How far each estimate moves when one moment rises by 1 in the data.

        It is the measure of Andrews, Gentzkow and Shapiro (2017). If `scaled`, both are in their
        standard errors.
        """
        return moments.sensitivity(self._record, scaled)

    def plot_moments(self, level: float = 0.95) -> "Figure":
        """The fitted moments against the observed ones and their intervals."""
        return figures.moments(self._record, level)

    def bootstrap(
        self,
        replications: int = 400,
        *,
        cluster: Any = None,
        seed: int = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> resampling.Bootstrap:
        """Refit on resampled rows or units, or on clusters if the fit or `cluster` has any.

        `executor` and `progress` are as in `monte_carlo`.
        """
        fit = self._live("The bootstrap")
        return resampling.bootstrap(
            self._record, fit, replications, cluster, seed, executor, progress
        )

    def predict(
        self,
        data: Any = None,
        params: Mapping[str, Any] | None = None,
        *,
        model: Model | None = None,
        baseline: Any = None,
        level: float = 0.95,
    ) -> counterfactual.Prediction:
        """Solve the model anew, and predict with delta-method standard errors.

        Args:
            data: New covariates; the estimation data by default.
            params: What replaces some of the estimates. A number is taken as known. A function
                of the estimates, such as `lambda theta: theta["benefit"] + 2`, keeps their error.
            model: Another model with the same parameters, such as one with other fields.
            baseline: The covariates that the change is measured from, at the estimates; the
                estimation data by default.
            level: The confidence level of the intervals.
        """
        fit = self._live("A prediction")
        return counterfactual.predict(self._record, fit, data, params, baseline, level, model)

    def steady_state(self, params: Mapping[str, Any] | None = None, level: float = 0.95) -> Table:
        """Long-run means, such as the number of firms, once the distribution of states settles.

        With `params`, which replace some of the estimates and are taken as known, the table also
        has the counterfactual means and their change.
        """
        return derived.steady_state(self._record, self._live("A steady state"), params, level)

    def simulate(
        self,
        n: int | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        seed: int = 0,
        covariates: Any = None,
        periods: int | None = None,
    ) -> pd.DataFrame:
        """Draw a sample at the estimates, in the equilibrium that the data chose.

        The arguments are those of `sj.simulate`. By default `covariates` is the estimation data,
        and `n` is its number of units. `params` replaces some of the estimates.
        """
        values, fit = self._estimates(params, "A simulation"), self._live("A simulation")
        return simulating.simulate(
            self._record, fit, self.model, values, n, seed, covariates, periods
        )

    def equilibria(
        self, data: Any = None, params: Mapping[str, Any] | None = None, *, grid: int = 2000
    ) -> pd.DataFrame:
        """`sj.equilibria` at the estimates, by default for the estimation data."""
        values = self._estimates(params, "A list of equilibria")
        rows = self.data if data is None else data
        return enumeration.equilibria(self.model, values, rows, grid=grid)

    def posterior(self, data: Any = None) -> pd.DataFrame:
        """Each unit's chance of being of each hidden type, given its rows here or in `data`."""
        model: Any = self.model
        if not hasattr(model, "posterior"):
            raise ModelError(f"{type(model).__name__} has no hidden types. Wrap it in a Mixture.")
        return model.posterior(self, data)

    def plot_path(self, level: float = 0.95) -> "Figure":
        """Estimates and intervals against log ω, or for NPL estimates against the iteration."""
        return figures.path(self._record, level)

    def plot_fit(self) -> "Figure":
        """The fitted p beside its equilibrium residual."""
        return figures.fitted(self._record)

    def _with_notes(self) -> Record:
        """The record, with the model's own notes. They can be costly, so a fit does not wait."""
        if not self._noted and self._given("A note").model.defines("notes_on"):
            try:
                notes = list(self.model.notes_on(self))
            except ModelError as error:
                notes = [f"WARNING: the model could not check its own fit. {error}"]
            self._record = dataclasses.replace(self._record, notes=[*self._record.notes, *notes])
        self._noted = True
        return self._record

    def _candidate(self) -> nesting.Candidate:
        if self._digests is None:
            self._digests = nesting.digests(self._given("A likelihood-ratio test"))
        return nesting.Candidate(self._record, self._fit, self._digests)

    def _estimates(self, params: Mapping[str, Any] | None, purpose: str) -> dict[str, float]:
        self._record.require_converged(purpose)
        theta = derived.replaced(self._record, self._live(purpose).model, params).theta
        return dict(zip(self._record.names, theta.tolist(), strict=True))

    def _live(self, purpose: str) -> FitContext:
        fit = self._given(purpose)
        fit.seen.require_unchanged(purpose)
        return fit

    def _given(self, purpose: str) -> FitContext:
        if self._fit is None:
            raise ModelError(
                f"{purpose} needs the model and the data, and a loaded result holds neither. "
                "Fit the model again, with `start=result.params`."
            )
        return self._fit

    def _measured_distance(self) -> Distance:
        if self._distance is None:
            has_check = self._record.solution.check is not None
            fit = (self._given if has_check else self._live)("The distance to the MLE")
            # The record keeps the check, so that a saved fit can be tested too.
            self._record = peaks.checked(self._record, fit)
            self._distance = measure(self._record, fit)
        return self._distance

    def _distance_if_cheap(self) -> Distance:
        try:
            return (
                self._distance or too_costly(self._record, self._fit) or self._measured_distance()
            )
        except ModelError as error:
            return Distance(None, str(error))


class AsFitted(NamedTuple):
    """A fit's bound model, its encoded rows and how they were drawn, and the p that it found."""

    model: Any
    data: Data
    sampling: Sampling
    fitted: Fitted


def as_fitted(result: Result) -> AsFitted:
    """What a family needs in order to judge a fit, without solving its model again."""
    fit = result._live("This")
    return AsFitted(fit.model, fit.data, fit.sampling, result._record.solution.fitted)
