"""Start values from the data, and the length of a safe step."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax import Formula
from seesjax.extend import INTERCEPT, PERIOD, Data, Theta, linalg
from seesjax.models.careers.payoffs import first_terms
from seesjax.models.careers.space import list_profiles

if TYPE_CHECKING:
    from seesjax.models.careers.careers import Careers

# The states that nobody was seen in count as this many wages, each at the mean. A short panel's
# quadratic in years then cannot explode late in life.
_UNSEEN = 1.0
_SOME_STATES = 2000
_WAGE_STEP = 0.3


def start(model: "Careers", data: Data, weights: Array) -> Array:
    """Wages by least squares, rewards near the mean wage, and shocks wide enough for any choice."""
    jobs, choices = model.shocks.jobs, model.shocks.choices
    count = len(list_profiles(model.space).table)
    seen = weights * data["wage_seen"] if jobs else 0 * weights
    logs = jnp.log(data["wage"]) if jobs else 0 * weights
    mean = seen @ logs / jnp.maximum(seen.sum(), 1e-9)
    coefficients, sds = [], []
    for job, formula in enumerate(model.formulas[:jobs]):
        matrix, places = first_terms(model.space, formula, count)
        rows = _in_rows(model, formula, data)
        anywhere = matrix[-1, places[:: count // _SOME_STATES + 1]]
        rows, targets = (
            jnp.vstack([rows, anywhere]),
            jnp.append(logs, jnp.full(len(anywhere), mean)),
        )
        own = seen * (data["choice"] == job)
        masses = jnp.append(own, jnp.full(len(anywhere), _UNSEEN / len(anywhere)))
        gram = (masses * rows.T) @ rows
        gram += jnp.diag(1e-10 * jnp.diagonal(gram) + 1e-12)
        coefficients.append(linalg.solve(gram, (rows.T @ (masses * targets))[:, None])[:, 0])
        errors = (targets - rows @ coefficients[-1])[: len(own)]
        sds.append(jnp.sqrt((own @ errors**2 + 0.5**2) / (own.sum() + 1)))
    money = jnp.exp(mean)
    for choice, formula in enumerate(model.formulas[jobs:]):
        level = money * (choice >= jobs) / 2
        coefficients.append(level * np.array([name == INTERCEPT for name in formula.names]))
    noisy = [model.space.choices.index(job) for job in model.wage_noise]
    return jnp.hstack(
        [
            *coefficients,
            *(sd * (0.8 if job in noisy else 1.2) for job, sd in enumerate(sds)),
            jnp.full(choices - jobs, money),
            jnp.zeros(len(model.shocks.pairs)),
            *(0.6 * sds[job] for job in noisy),
        ]
    )


def reach(model: "Careers", theta: Theta, data: Data, weights: Array) -> Array:
    """Moves that change a payoff by about a shock's size, and keep the covariance a covariance."""
    shocks, spread = model.shocks, model.spread(theta)
    sd, jobs = spread[: shocks.choices], shocks.jobs
    money = sd[jobs:].max(initial=0.0)
    if jobs:
        seen = weights * data["wage_seen"]
        money = jnp.maximum(money, seen @ data["wage"] / jnp.maximum(seen.sum(), 1e-9) / 2)
    parts = []
    for number, formula in enumerate(model.formulas):
        sizes = jnp.sqrt(weights @ _in_rows(model, formula, data) ** 2 / weights.sum())
        parts.append((_WAGE_STEP if number < jobs else money) / sizes)
    parts.append(sd / 2)
    if shocks.pairs:
        root = shocks.root(spread, np.arange(shocks.choices)) / sd[:, None]
        room = linalg.eigh(root @ root.T)[0][0] / len(shocks.correlated)
        parts.append(jnp.full(len(shocks.pairs), room))
    parts.append(jnp.full(len(model.wage_noise), _WAGE_STEP / 4))
    return jnp.append(found := jnp.hstack(parts), jnp.full(len(theta.vector) - len(found), 0.1))


def _in_rows(model: "Careers", formula: Formula, data: Data) -> Array:
    listed = list_profiles(model.space)
    count = listed.counts[model.resolution.kept - 1]
    matrix, places = map(jnp.asarray, first_terms(model.space, formula, count))
    return matrix[data[PERIOD] * (len(matrix) > 1), places[data["profile"]]]
