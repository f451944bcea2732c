"""The outcome of `monte_carlo`."""

import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from seesjax._jax.calls import TraceScope
from seesjax.console import printable
from seesjax.data.formulas import note_formulas
from seesjax.errors import require_between, require_count
from seesjax.io.archive import FilePath, write_archive
from seesjax.io.plots import plot_distributions
from seesjax.io.table import Table
from seesjax.model.simulated import is_simulated
from seesjax.status import Status
from seesjax.studies.designs import DRAWS, Design, simulation_draws
from seesjax.studies.outline import Outline
from seesjax.studies.population import Population
from seesjax.studies.records import Records, from_saved
from seesjax.studies.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """Every replication's estimates. `monte_carlo` and `load` make one."""

    def __init__(
        self,
        outline: Outline,
        records: Records,
        population: Population | None = None,
        seen: TraceScope | None = None,
    ) -> None:
        self._outline = outline
        self._records = records
        self._population = population
        self._seen = seen or TraceScope()

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each design, replication, estimator and parameter, failed ones included.

        The columns are `design`, `n`, `replication`, `estimator`, `parameter`, `true`,
        `estimate`, `std_error`, `converged`, `status`, `loglik`, `omega` and `escalations`, the
        attempts that came before the one which gave the answer.
        """
        outline, records = self._outline, self._records
        row, estimator, parameter = np.indices(records["theta"].shape).reshape(3, -1)
        design, status = records["design"][row], records["status"][row, estimator]
        status_names = [Status(code).name.lower() for code in range(len(Status))]
        return pd.DataFrame(
            {
                "design": design,
                "n": np.array([each.n for each in outline.designs])[design],
                "replication": records["replication"][row],
                "estimator": pd.Index(outline.estimators).take(estimator),
                "parameter": pd.Index(outline.parameters).take(parameter),
                "true": np.array([each.theta for each in outline.designs])[design, parameter],
                "estimate": records["theta"].ravel(),
                "std_error": records["std_errors"].ravel(),
                "converged": status == Status.CONVERGED,
                "status": pd.Index(status_names).take(status),
                "loglik": records["loglik"][row, estimator],
                "omega": records["omega"][row, estimator],
                "escalations": records["attempt"][row, estimator],
            }
        )

    @property
    def designs(self) -> pd.DataFrame:
        """A row for each design: `n`, the `replications` that are finished, and the true values."""
        designs = self._outline.designs
        finished = np.bincount(self._records["design"], minlength=len(designs))
        sizes = pd.DataFrame({"n": [each.n for each in designs], "replications": finished})
        truths = pd.DataFrame([each.theta for each in designs], columns=self._outline.parameters)
        return pd.concat([sizes, truths], axis=1).rename_axis("design")

    def summary(self, level: float = 0.95) -> Table:
        """Mean, bias, standard deviation, RMSE, mean standard error and coverage at `level`.

        Each is over the converged replications, and has its Monte Carlo standard error in a
        column ending in `_mcse`. Failures are counted beside them, by status.
        """
        require_between(level, 0, 1, "level")
        return summarise(self._outline, self._records, level)

    def sample(self, replication: int, design: int | None = None) -> pd.DataFrame:
        """The data of one replication, on which `fit` gives the study's estimate.

        `design` is a row of `designs`, and is needed when there are several.
        """
        if self._population is None:
            raise ValueError(
                "A saved study does not hold its model, so it cannot draw. Call `monte_carlo` "
                "with the same settings and `replications=1`: that study can draw any replication."
            )
        self._seen.require_unchanged("A study's sample")
        require_count(replication, 0, "replication")
        chosen = self._design(design)
        stream = chosen.stream(self._outline.seed)
        sample, _ = self._population.sample(chosen.theta, chosen.n, stream, replication)
        if is_simulated(self._population.model):
            sample.attrs[DRAWS] = simulation_draws(stream, replication).tolist()
        return note_formulas(sample, self._population.model)

    def plot(self, design: int | None = None) -> "Figure":
        """The sampling distributions, with a panel for each parameter and sample size.

        If the study has several true values, `design` says at which of them.
        """
        outline = self._outline
        if design is None and len({each.theta for each in outline.designs}) == 1:
            design = 0
        theta = self._design(design).theta
        alike = [i for i, each in enumerate(outline.designs) if each.theta == theta]
        rows = self.estimates
        rows = rows[rows["design"].isin(alike) & ~rows["parameter"].isin(outline.fixed)]
        if rows.empty:
            raise ValueError("There is nothing to plot: no replication has a free parameter yet.")
        return plot_distributions(rows, dict(zip(outline.parameters, theta, strict=True)))

    def save(self, path: FilePath) -> None:
        """Write one file, which `load` reads back without the model."""
        write_archive(path, "study", {"outline": self._outline.to_json()}, self._records)

    @classmethod
    def from_archive(cls, meta: dict[str, Any], arrays: Records) -> Self:
        """The study that `save` wrote."""
        return cls(Outline.from_json(meta["outline"]), from_saved(arrays))

    def _design(self, position: int | None) -> Design:
        designs = self._outline.designs
        if position is None and len(designs) > 1:
            raise ValueError(f"This study has {len(designs)} designs. Say which, with `design=`.")
        if position is not None and position not in range(len(designs)):
            raise ValueError(f"design must be from 0 to {len(designs) - 1}, not {position!r}.")
        return designs[int(position or 0)]

    def __repr__(self) -> str:
        outline, status = self._outline, self._records["status"]
        return printable(
            f"<Study of {outline.model} by {', '.join(outline.estimators)}: "
            f"{len(status):,} replications, {np.count_nonzero(status):,} failed fits>"
        )
