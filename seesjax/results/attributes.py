"""What a result reads straight from its record."""

from typing import Any

import numpy as np
import pandas as pd

from seesjax.io.table import Table
from seesjax.results import moments
from seesjax.results.history import optima_table, path_frame
from seesjax.results.intervals import normal_interval
from seesjax.results.record import Record
from seesjax.status import Status


class Attributes:
    """The part of `Result` that computes nothing and needs no model."""

    _record: Record

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._record.theta, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """0 for a fixed parameter, and NaN for one on a bound."""
        return self._series(self._record.std_errors, "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, of the kind `cov_type`."""
        return pd.DataFrame(self._record.cov, self._index(), self._index())

    @property
    def cov_type(self) -> str:
        return self._record.cov_type

    @property
    def loglik(self) -> float:
        """The log-likelihood at the fitted p, without any penalty; for NPL and the like, pseudo."""
        return float(self._record.solution.loglik)

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, 2k − 2ℓ, for k free parameters. None without a true likelihood."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, k·ln(n) − 2ℓ, where n counts the units if rows come in units."""
        return self._penalised(np.log(self._record.units or self._record.nobs or 1))

    @property
    def objective(self) -> float | None:
        """N · g'Wg for a model with moments, whose `loglik` is minus half of this."""
        return moments.objective(self._record)

    @property
    def nobs(self) -> int:
        return self._record.nobs

    @property
    def status(self) -> Status:
        """How the fit ended. It prints with advice."""
        return self._record.status

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def gradient_norm(self) -> float:
        """The length of the remaining Newton step, in standard errors."""
        return float(self._record.solution.gradient_norm)

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound."""
        return tuple(self._record.on_bound)

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parameters that were held fixed."""
        return tuple(self._record.fixed)

    @property
    def omega(self) -> float | None:
        """The penalty's weight ω at the estimate."""
        return _number(self._record.solution.omega)

    @property
    def penalty(self) -> float | None:
        """ρ, the sum of squared equilibrium residuals."""
        return _number(self._record.solution.penalty)

    @property
    def path(self) -> pd.DataFrame | None:
        """A row for each ω of SEES, or each iteration of NPL."""
        return path_frame(self._record)

    @property
    def multipliers(self) -> np.ndarray | None:
        """MPEC's Lagrange multipliers, one for each element of p."""
        multipliers = self._record.solution.multipliers
        return None if multipliers is None else np.array(multipliers)

    @property
    def optima(self) -> Table | None:
        """The distinct optima of a multistart, the highest first, with a `count` of starts."""
        return optima_table(self._record)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, in the columns `lower` and `upper`."""
        record = self._record
        return pd.DataFrame(normal_interval(record.theta, record.std_errors, level), self._index())

    def _penalised(self, each: float) -> float | None:
        record = self._record
        if record.solution.moments is not None or not record.efficient:
            return None
        free = len(record.names) - len(record.fixed)
        return float(each * free - 2 * self.loglik) if record.converged else np.nan

    def _index(self) -> pd.Index:
        return pd.Index(self._record.names, name="parameter")

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._index(), name=name)


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
