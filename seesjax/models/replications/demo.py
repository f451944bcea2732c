"""A first look, which needs no data file."""

from collections.abc import Iterator

import seesjax as sj
from seesjax.extend import Table
from seesjax.models.replications import entry, monopoly


def run() -> Iterator[Table | str]:
    """A monopoly study, and an entry game fitted to simulated counties."""
    estimators = {"SEES": sj.SEES(), "MLE": sj.MLE()}
    yield sj.monte_carlo(
        sj.models.Monopoly(), monopoly.TRUTH, n=1000, estimators=estimators, replications=1000
    ).summary()
    game, counties = entry.walmart_and_kmart(), sj.datasets.simulated_counties()
    table = sj.compare({name: sj.fit(game, counties, each) for name, each in estimators.items()})
    table.title = "An entry game on simulated counties, not Jia's data"
    yield table
