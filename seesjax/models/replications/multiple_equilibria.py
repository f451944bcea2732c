"""Dynamic games whose equilibria are unstable under best responses, where NPL fails."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

import seesjax as sj
from seesjax.extend import Table, Theta

DUOPOLY_TRUTH = {"monopoly": 1.2, "competition": -2.4, "entry": -0.2}
# Pesendorfer and Schmidt-Dengler's probabilities of being active: a row for each firm.
_DUOPOLY_EQUILIBRIA = {
    1: ((0.73, 0.61, 0.80, 0.75), (0.28, 0.42, 0.22, 0.29)),
    2: ((0.62, 0.31, 0.83, 0.61), (0.53, 0.84, 0.30, 0.58)),
    3: ((0.58, 0.30, 0.84, 0.59), (0.58, 0.84, 0.30, 0.59)),
}
_SCRAP_VALUE = 0.1
FIVE_FIRMS_TRUTH = {f"fc:active{i}": -2 + i / 10 for i in range(1, 6)} | {
    "size": 1.0,
    "competition": 4.0,
    "entry_cost": 1.0,
}
_COLUMNS = ["true", "bias", "bias_mcse", "sd", "coverage", "converged", "failed"]


class Duopoly(sj.models.DynamicGame):
    """The game of Pesendorfer and Schmidt-Dengler (2008), with the scrap value known."""

    parameters: ClassVar = tuple(map(sj.Parameter, DUOPOLY_TRUTH))

    def payoff(self, theta: Theta, active: Array, lagged: Array, size: Array) -> Array:
        profit = theta["monopoly"] + theta["competition"] * active[::-1]
        entering = theta["entry"] * (1 - lagged)
        return active * (profit + entering) + (1 - active) * _SCRAP_VALUE * lagged


def duopoly(equilibrium: int) -> Duopoly:
    """The duopoly, set to simulate its equilibrium 1, 2 or 3."""
    chances = np.transpose(_DUOPOLY_EQUILIBRIA[equilibrium])
    return Duopoly(*_columns(2), discount=0.9, shocks="probit", equilibrium=chances)


def five_firms() -> sj.models.DynamicEntryGame:
    """The design of Aguirregabiria and Mira (2007)."""
    moves = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    return sj.models.DynamicEntryGame(*_columns(5), "s", moves + np.diag(1 - moves.sum(axis=1)))


def run(replications: int = 500, seed: int = 0) -> Iterator[Table | str]:
    """SEES and NPL in three equilibria of a duopoly, and, a fifth as often, with five firms."""
    studies = {
        number: _study(duopoly(number), DUOPOLY_TRUTH, 4000, replications, seed, sj.NPL())
        for number in _DUOPOLY_EQUILIBRIA
    }
    yield Table(
        pd.concat(studies, names=["equilibrium"]),
        title=f"Pesendorfer and Schmidt-Dengler: n = 4,000, {replications:,} replications",
        notes=["Only equilibrium 1 is stable under best responses."],
    )
    fewer = max(replications // 5, 2)
    yield Table(
        _study(five_firms(), FIVE_FIRMS_TRUTH, 6400, fewer, seed, sj.NPL(max_steps=100)),
        title=f"Five firms, competition 4: 6,400 markets, {fewer:,} replications",
        notes=[
            "Dearing and Blevins (2023) report a bias in `competition` of -1.377 for NPL, and of "
            "0.000 for their efficient estimator. NPL stops here after 100 iterations."
        ],
    )


def _study(
    model: Any, truth: dict[str, float], n: int, count: int, seed: int, npl: sj.NPL
) -> pd.DataFrame:
    estimators = {"SEES": sj.SEES(), "NPL": npl}
    study = sj.monte_carlo(model, truth, n=n, estimators=estimators, replications=count, seed=seed)
    table = pd.DataFrame(study.summary())[_COLUMNS]
    # Published NPL figures count the last iterate of a run that did not converge.
    errors = study.estimates.eval("error = estimate - true").groupby(["estimator", "parameter"])
    table["bias with failed"] = errors["error"].mean()
    return table


def _columns(firms: int) -> tuple[list[str], list[str]]:
    numbers = range(1, firms + 1)
    return [f"active{i}" for i in numbers], [f"lag{i}" for i in numbers]
