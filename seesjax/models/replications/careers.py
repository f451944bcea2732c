"""A tuition subsidy in the three designs of Keane and Wolpin (1994)."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from seesjax.extend import Data, Frame, Table, Theta, compiled, equilibrium, theta_vector
from seesjax.models import Careers
from seesjax.models.careers.cohort import follow

FIRST_PERIOD = {
    "period": [0],
    "years_a": [0],
    "years_b": [0],
    "years_school": [10],
    "last_school": [1],
}
COLLEGE = "school:I(years_school >= 12)"
SUBSIDIES = {1: 500.0, 2: 1000.0, 3: 2000.0}

# Each design's coefficients, in the order of `design`'s formulas, and then its standard deviations.
_A = {1: (9.21, 0.038, 0.033, -5e-4), 2: (9.21, 0.04, 0.033, -5e-4), 3: (8.0, 0.07, 0.055, 0.0)}
_B = {
    1: (8.48, 0.07, 0.067, -1e-3, 0.022, -5e-4),
    2: (8.2, 0.08, 0.067, -1e-3, 0.022, -5e-4),
    3: (7.9, 0.07, 0.06, 0.0, 0.055, 0.0),
}
# The paper charges for a return to school. Here the intercept does, and staying repays it.
_SCHOOL = {1: (-4000, 0, 4000), 2: (-10000, -5000, 15000), 3: (-15000, -5000, 20000)}
_HOME = {1: 17750, 2: 14500, 3: 21500}
_SD = {1: (0.2, 0.25, 1500, 1500), 2: (0.4, 0.5, 6000, 6000), 3: (1, 1, 7000, 8500)}
_CORRELATIONS = {1: (), 2: (), 3: (0.5, 0, 0, 0, 0, -0.5)}
# Table 6: the change in years of school, a and b, and its spread over samples of 100 people.
PUBLISHED = {1: (1.44, -3.43, 2.19), 2: (1.12, -2.71, 2.08), 3: (1.67, -1.27, -0.236)}
SPREAD = {1: (0.18, 0.94, 0.89), 2: (0.22, 0.53, 0.43), 3: (0.20, 0.18, 0.10)}


def design(number: int, horizon: int = 40) -> tuple[Careers, dict[str, float]]:
    """One of the paper's models, and its true values."""
    model = Careers(
        wages={
            "a": "years_school + years_a + I(years_a**2)",
            "b": "years_school + years_b + I(years_b**2) + years_a + I(years_a**2)",
        },
        rewards={"school": "I(years_school >= 12) + last_school", "home": "1"},
        horizon=horizon,
        most_years={"school": 20},
        correlated=bool(_CORRELATIONS[number]),
    )
    parts = [x[number] for x in (_A, _B, _SCHOOL, _HOME, _SD, _CORRELATIONS)]
    return model, dict(zip(model.names, np.hstack(parts).tolist(), strict=True))


def shares(model: Careers, params: Mapping[str, float]) -> pd.DataFrame:
    """Each choice's share in each period."""
    model = model.bind(first := Frame(FIRST_PERIOD))
    found = _shares(model, theta_vector(model, params), model.encode_covariates(first))
    return pd.DataFrame(np.asarray(found)[:, : len(model.choices)], columns=model.choices)


def run() -> Iterator[Table | str]:
    """Keane and Wolpin's Table 6: what a college subsidy does to whole careers."""
    rows = {}
    for number, subsidy in SUBSIDIES.items():
        model, truth = design(number)
        change = shares(model, truth | {COLLEGE: truth[COLLEGE] + subsidy}) - shares(model, truth)
        for j, choice in enumerate(("school", "a", "b")):
            rows[number, choice] = change[choice].sum(), PUBLISHED[number][j], SPREAD[number][j]
    yield Table(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows, names=["design", "years in"]),
        ["ours", "published", "spread"],
        title="Keane and Wolpin (1994), Table 6: the effect of a college tuition subsidy",
        notes=[
            "The subsidies are 500, 1,000 and 2,000 a year. Ours are means over the population.",
            "The published ones are simulated, with this spread over samples of 100 people.",
        ],
        formats={"ours": ".3f", "published": ".3g", "spread": ".2f"},
    )


@compiled
def _shares(model: Careers, theta: Array, first: Data) -> Array:
    p, _ = equilibrium(model, theta)
    return follow(model, p, Theta(theta, model.names), first, jnp.ones(1), model.horizon)
