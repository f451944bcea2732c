"""Buses of two unseen types and a finite life: the design of Arcidiacono and Miller (2011)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.extend import Table, Theta
from seesjax.models import Mixture, State

MILES, ROUTES = np.arange(201) / 8, np.arange(25, 126) / 100
HORIZON, UNSEEN, BUSES = 30, 10, 1000
TRUTH = {"type1:intercept": 2.0, "type2:intercept": 3.0, "slope": -0.15, "discount": 0.9}
TRUTH |= {"share2:Intercept": 0.0, "share2:mileage": 0.07, "share2:route": -0.4}


class Bus(sj.models.DynamicChoice):
    """Keeping the engine pays intercept + slope·mileage, and replacing it pays nothing."""

    parameters: ClassVar = (sj.Parameter("intercept"), sj.Parameter("slope"))

    def utility(self, theta: Theta) -> dict[int, Any]:
        return {0: theta["intercept"] + theta["slope"] * self.column("mileage"), 1: 0.0}


def fleet(horizon: int = HORIZON - UNSEEN) -> Mixture:
    """The model of a life's last periods. Those before the first one seen need no solving."""
    steps, q = np.arange(201) - np.arange(201)[:, None], np.exp(-ROUTES / 8)[:, None, None]
    kept = np.triu(q ** np.abs(steps)) * np.where(MILES[-1] > MILES, 1 - q, 1)
    moves = np.stack([kept, np.broadcast_to(kept[:, :1], kept.shape)])
    mileage = State(MILES, moves, given=["decision", "route", "mileage"])
    states, discount = (
        {"route": State(ROUTES), "mileage": mileage},
        sj.Parameter("discount", 0.5, 0, 1.5),
    )
    bus = Bus(states, discount, horizon=horizon, action_column="replace")
    return Mixture(bus, varying=["intercept"], unit="bus", shares="mileage + route")


def run(replications: int = 20, seed: int = 0, store: Path | None = None) -> Iterator[Table | str]:
    """A study of hidden types, a finite horizon and an estimated discount, beside the truth."""
    new = pd.DataFrame({"period": 0, "mileage": 0.0, "route": ROUTES})
    even = TRUTH | {"share2:mileage": 0.0, "share2:route": 0.0}
    youth = sj.simulate(fleet(HORIZON), even, 10 * BUSES, covariates=new, periods=UNSEEN + 1)
    study = sj.monte_carlo(
        fleet(),
        TRUTH,
        n=BUSES,
        periods=HORIZON - UNSEEN,
        covariates=youth.loc[youth["period"] == UNSEEN, ["mileage", "route"]].assign(period=0),
        estimators={"SEES": sj.SEES()},
        replications=replications,
        seed=seed,
        store=store,
    )
    yield Table(
        pd.DataFrame(study.summary())[["true", "mean", "sd", "coverage", "converged", "failed"]],
        title=f"Hidden types: {BUSES:,} buses, {replications:,} replications",
        notes=[
            f"The last {HORIZON - UNSEEN} of {HORIZON} periods are seen. Types are drawn as the "
            "first of them begins, from the logit that is estimated, so it too has true values."
        ],
    )
