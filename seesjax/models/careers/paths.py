"""Whole careers, as a fitted model predicts them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax import Result
from seesjax.extend import PERIOD, WEIGHT, Data, Table, Theta, import_extra, require_count
from seesjax.models.careers import cohort
from seesjax.models.careers.careers import Careers
from seesjax.models.careers.reading import CHOICE, WAGE
from seesjax.models.mixture import Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CareerPaths:
    """Follows each person in a fit from their first row to the horizon, with standard errors.

    `params` replaces some of the estimates, as in `Result.predict`. People know of that change
    from their first row on.

    Args:
        result: A fit of `Careers`, or of a `Mixture` of it.
    """

    def __init__(self, result: Result) -> None:
        model = result.model.model if isinstance(result.model, Mixture) else result.model
        if not isinstance(model, Careers):
            raise TypeError(f"CareerPaths takes a fit of Careers, not of {type(model).__name__}.")
        self._result, self._model = result, model

    def totals(self, params: Mapping[str, Any] | None = None, level: float = 0.95) -> Table:
        """A person's mean years in each choice, and earnings. With `params`, also their change."""
        table = self._result.steady_state(params, level)
        table.title = "Over a whole career"
        return table

    def by_period(
        self,
        params: Mapping[str, Any] | None = None,
        periods: int | None = None,
        level: float = 0.95,
    ) -> Table:
        """Each choice's share, and the mean wage of those in each job, in the first `periods`."""
        first, horizon = int(self._result.data[PERIOD].min()), self._model.horizon
        periods = horizon if periods is None else periods
        require_count(periods, first + 1, "periods")
        index = pd.RangeIndex(first, min(periods, horizon), name=PERIOD)
        span = index.start, index.stop
        return self._result.derive(_by_period, None, params, args=span, index=index, level=level)

    def compare(self) -> Table:
        """The data's shares and mean wages in each period, beside the fitted ones."""
        return self._compared()[["observed", "estimate", "std_error"]]

    def plot(self) -> "Figure":
        """The data as dots, and the fit as lines with 95% intervals."""
        pyplot, table = import_extra("matplotlib.pyplot", "plot"), self._compared()
        titles = {"choice=": "Share of each choice", "wage:": "Mean wage"}
        count = 1 + bool(self._model.wages)
        figure, panels = pyplot.subplots(1, count, figsize=(4.5 * count, 3.4), layout="constrained")
        for axes, (prefix, title) in zip(np.ravel(panels), titles.items(), strict=False):
            for number, choice in enumerate(self._model.choices):
                if prefix + choice in table.index:
                    rows, colour = table.loc[prefix + choice], f"C{number}"
                    axes.plot(rows["estimate"], color=colour, label=choice)
                    axes.fill_between(
                        rows.index, rows["lower"], rows["upper"], fc=colour, alpha=0.2
                    )
                    axes.plot(rows["observed"], "o", color=colour, markersize=3)
            axes.set(title=title, xlabel=PERIOD)
            axes.xaxis.get_major_locator().set_params(integer=True)
        lines = figure.axes[0].get_legend_handles_labels()
        figure.legend(*lines, loc="outside lower center", ncols=len(lines[0]), frameon=False)
        pyplot.close(figure)
        return figure

    def _compared(self) -> Table:
        seen = self._result.data[PERIOD].astype(int)
        index = pd.RangeIndex(seen.min(), seen.max() + 1, name=PERIOD)
        table = self._result.derive(_beside_data, args=(index.start, index.stop), index=index)
        _, sums, counts = table["estimate"].to_numpy().reshape(3, -1)
        return table[: len(sums)].assign(observed=sums / np.where(counts > 0, counts, np.nan))


def _by_period(
    model: Any, theta: Theta, p: Array, data: Data, first: int, stop: int
) -> dict[str, Array]:
    careers = model.model if isinstance(model, Mixture) else model

    def follow(p: Array, theta: Theta, weights: Array) -> Array:
        return cohort.follow(careers, p, theta, data, weights, stop)[first:].T

    weights = data[WEIGHT] * cohort.is_first(data)
    is_mixed = isinstance(model, Mixture)
    means = (
        model.average(follow, p, theta, data, weights) if is_mixed else follow(p, theta, weights)
    )
    chances, earnings = jnp.split(means, [len(careers.choices)])
    wages = earnings / jnp.maximum(chances[: len(earnings)], 1e-300)
    shares = zip(careers.choices, chances / chances.sum(axis=0), strict=True)
    paid = zip(careers.choices, wages, strict=False)
    return {f"choice={x}": share for x, share in shares} | {f"wage:{x}": wage for x, wage in paid}


def _beside_data(
    model: Any, theta: Theta, p: Array, data: Data, first: int, stop: int
) -> dict[str, Array]:
    """`_by_period`, and then the numerator and the denominator of each of its means in the data."""
    fitted = _by_period(model, theta, p, data, first, stop)
    careers = model.model if isinstance(model, Mixture) else model
    rows = data[WEIGHT] * (data[PERIOD] == np.arange(first, stop)[:, None])
    chosen = [1.0 * (data[CHOICE] == j) for j in range(len(careers.choices))]
    paid = [x * data["wage_seen"] for x in chosen[: len(careers.wages)]]
    sums = [*chosen, *(x * data[WAGE] for x in paid)]
    counts = [sum(chosen)] * len(chosen) + paid
    return fitted | {str(j): rows @ column for j, column in enumerate(sums + counts)}
