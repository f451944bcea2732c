"""Pick from a fit what its plots show."""

from typing import TYPE_CHECKING

import numpy as np

from seesjax.io.plots import plot_fitted, plot_moments, plot_path
from seesjax.kinds.registry import KINDS_BY_NAME
from seesjax.results.intervals import normal_interval
from seesjax.results.moments import table
from seesjax.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def path(record: Record, level: float) -> "Figure":
    """The path of each free parameter."""
    rungs = record.solution.path
    if rungs is None:
        raise ValueError(f"{record.estimator} has no path to plot. SEES and NPL have one.")
    free = [j for j, name in enumerate(record.names) if name not in record.fixed]
    if not free:
        raise ValueError("Every parameter is fixed, so there is no path to plot.")
    used = np.asarray(rungs.used)
    theta = np.asarray(rungs.theta)[used][:, free]
    omega = None if rungs.omega is None else np.asarray(rungs.omega)[used]
    interval, title = None, record.title
    if rungs.std_errors is not None:
        interval = normal_interval(theta, np.asarray(rungs.std_errors)[used][:, free], level)
        title += f"\n{100 * level:g}% intervals"
    return plot_path([record.names[j] for j in free], theta, omega, interval, title)


def fitted(record: Record) -> "Figure":
    """The fitted p and its residual."""
    fit = record.solution.fitted
    inputs = None if fit.inputs is None else np.asarray(fit.inputs)
    by_state = not KINDS_BY_NAME[record.kind].by_row
    return plot_fitted(np.asarray(fit.p), np.asarray(fit.residual), inputs, by_state, record.title)


def moments(record: Record, level: float) -> "Figure":
    """Fitted against observed moments."""
    rows = table(record)
    interval = normal_interval(rows["observed"].to_numpy(), rows["std_error"].to_numpy(), level)
    return plot_moments(rows, interval, f"{record.title}\n{100 * level:g}% intervals")
