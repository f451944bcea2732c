"""Careers with three choices in plain NumPy: recursion over a dict, and one dense quadrature.

Given its own shock, a choice wins with a bivariate normal probability. Each choice's part of the
expected maximum is integrated apart, so nothing is shared with the library's method.
"""

import functools

import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t

import seesjax as sj

CHOICES, HORIZON, CAP = ("a", "b", "school"), 5, 3
FIRST = pd.DataFrame(
    {"years_a": [0, 1, 0], "years_school": [0, 0, 1], "last_school": [1, 0, 1], "city": [0, 0, 1]}
)
TRUTH = {
    "a:Intercept": 2.0,
    "a:years_school": 0.05,
    "a:years_a": 0.06,
    "b:Intercept": 1.7,
    "b:years_school": 0.2,
    "b:city": 0.1,
    "school:Intercept": 3.0,
    "school:last_school": 2.0,
    "school:period": -0.4,
    "sd:a": 0.35,
    "sd:b": 0.45,
    "sd:school": 4.0,
}
RICH = {"b:reward:Intercept": -0.5, "corr:a:b": 0.4, "corr:a:school": -0.3, "corr:b:school": 0.1}
RICH |= {"noise:a": 0.15, "noise:b": 0.2}
NODES = np.linspace(-6.5, 6.5, 81)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


def design(rich=False, **changes):
    """The library's model, and true values. If `rich`, with correlation, noise and a job reward."""
    settings = {
        "wages": {"a": "years_school + years_a", "b": "years_school + city"},
        "rewards": {"school": "last_school + period"} | ({"b": "1"} if rich else {}),
        "horizon": HORIZON,
        "discount": 0.9,
        "most_years": {"school": CAP},
        "correlated": rich,
        "wage_noise": rich,
    }
    model = sj.models.Careers(**settings | changes)
    return model, {name: x for name, x in (TRUTH | RICH).items() if name in model.names}


def both_below(h, k, rho):
    if rho == 0:
        return ndtr(h) * ndtr(k)
    h, k, root = h + 1e-13, k + 1e-13, np.sqrt(1 - rho**2)
    owen = owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root)
    return np.maximum((ndtr(h) + ndtr(k)) / 2 - owen - (h * k < 0) / 2, 0)


class Oracle:
    def __init__(self, params):
        self.x = x = dict.fromkeys(RICH, 0.0) | {"discount": 0.9} | dict(params)
        self.sd = np.array([x[f"sd:{choice}"] for choice in CHOICES])
        ab, a_school, b_school = (x[name] for name in RICH if name.startswith("corr"))
        self.corr = np.array([[1, ab, a_school], [ab, 1, b_school], [a_school, b_school, 1]])
        self.value = functools.cache(self._value)

    def prospects(self, period, a, school, last, city):
        """The two log wages, and what each choice is worth besides its wage and its shock."""
        x = self.x
        ahead = [(a + 1, school, 0), (a, school, 0), (a, min(school + 1, CAP), 1)]
        future = [x["discount"] * self.value(period + 1, *state, city) for state in ahead]
        study = x["school:Intercept"] + x["school:last_school"] * last + x["school:period"] * period
        return (
            x["a:Intercept"] + x["a:years_school"] * school + x["a:years_a"] * a,
            x["b:Intercept"] + x["b:years_school"] * school + x["b:city"] * city,
            future[0],
            future[1] + x["b:reward:Intercept"],
            future[2] + study if school < CAP else -1e9,
        )

    def contest(self, prospects, j, z):
        """A choice's worth at its standardised shocks `z`, and the chance that it then wins."""
        logs, rest, sd, corr = prospects[:2], prospects[2:], self.sd, self.corr
        worth = rest[j] + (np.exp(logs[j] + sd[j] * z) if j < 2 else sd[j] * z)
        limits, (k, m) = [], [k for k in range(3) if k != j]
        for rival in (k, m):
            gap = worth - rest[rival]
            shock = np.log(np.maximum(gap, 1e-300)) - logs[rival] if rival < 2 else gap
            limit = (shock / sd[rival] - corr[j, rival] * z) / np.sqrt(1 - corr[j, rival] ** 2)
            limits.append(np.clip(limit, -30, 30))
        left = np.sqrt((1 - corr[j, k] ** 2) * (1 - corr[j, m] ** 2))
        return worth, both_below(*limits, (corr[k, m] - corr[j, k] * corr[j, m]) / left)

    def _value(self, period, *state):
        if period == HORIZON:
            return 0.0
        prospects = self.prospects(period, *state)
        open_choices = range(3 if state[1] < CAP else 2)
        return sum(WEIGHTS @ np.prod(self.contest(prospects, j, NODES), 0) for j in open_choices)

    def chances(self, *state):
        """Those of the choices, and then each job's wage times its being chosen."""
        prospects = self.prospects(*state)
        wins = [WEIGHTS * self.contest(prospects, j, NODES)[1] for j in range(3)]
        pay = [wins[j] @ np.exp(prospects[j] + self.sd[j] * NODES) for j in range(2)]
        return np.array([*np.sum(wins, axis=1), *pay])

    def by_period(self, first):
        """`chances`, averaged over the people who start in these rows."""
        mass = dict.fromkeys(map(tuple, first[list(FIRST)].to_numpy()), 0.0)
        for state in map(tuple, first[list(FIRST)].to_numpy()):
            mass[state] += 1 / len(first)
        means = np.zeros((HORIZON, 5))
        for period in range(HORIZON):
            now, mass = mass, {}
            for (a, school, last, city), share in now.items():
                means[period] += (found := share * self.chances(period, a, school, last, city))
                ahead = [(a + 1, school, 0), (a, school, 0), (a, min(school + 1, CAP), 1)]
                for state, part in zip(ahead, found, strict=False):
                    mass[*state, city] = mass.get((*state, city), 0.0) + part
        return means

    def logliks(self, data):
        columns = data[["period", *FIRST]].to_numpy()
        _, heads, places = np.unique(columns @ 10 ** np.arange(5), True, True)
        states = columns[heads]
        table = np.array([self.prospects(*state) for state in states.tolist()]).T[..., None]
        terms, wages = np.zeros(len(data)), data["wage"].to_numpy()
        for j, choice in enumerate(CHOICES):
            chosen = (data["choice"] == choice).to_numpy()
            unseen, seen = chosen & np.isnan(wages), chosen & ~np.isnan(wages)
            terms[unseen] = np.log((self.contest(table, j, NODES)[1] @ WEIGHTS)[places[unseen]])
            if seen.any():
                own, logs = table[:, places[seen]], np.log(wages[seen])
                noise = self.x[f"noise:{choice}"]
                total = np.hypot(self.sd[j], noise)
                surprise = (logs - own[j, :, 0]) / total
                nodes, weights = (NODES[::2], 2 * WEIGHTS[::2]) if noise else np.eye(2)[:, 1:]
                z = (surprise[:, None] * self.sd[j] + noise * nodes) / total
                density = np.exp(-(surprise**2) / 2 - logs) / (total * np.sqrt(2 * np.pi))
                terms[seen] = np.log(density * (self.contest(own, j, z)[1] @ weights))
        return terms


def maximise(data, start):
    """The MLE and its standard errors from the Hessian, all by finite differences."""
    names, x = list(start), np.array(list(start.values()))
    steps = 1e-4 * np.eye(len(x))

    def terms(x):
        return Oracle(zip(names, x, strict=True)).logliks(data)

    for _ in range(100):
        scores = np.array([terms(x + step) - terms(x - step) for step in steps]) / 2e-4
        gradient, level = scores.sum(axis=1), terms(x).sum()
        move = np.linalg.solve(scores @ scores.T, gradient)
        if move @ gradient < 1e-6:
            break
        while not terms(x + move).sum() > level:
            move /= 2
        x = x + move
    else:
        raise AssertionError("The oracle's search did not converge.")

    def bend(move):
        return 2 * level - terms(x + move).sum() - terms(x - move).sum()

    own, hessian = [bend(step) for step in 5 * steps], np.zeros_like(steps)
    for j, k in zip(*np.tril_indices(len(x)), strict=True):
        both = bend(5 * (steps[j] + steps[k])) - own[j] - own[k]
        hessian[j, k] = hessian[k, j] = both / 2 / 5e-4**2
    return pd.Series(x, names), pd.Series(np.sqrt(np.diag(np.linalg.inv(hessian))), names)


def panel(model, truth, n=1000, seed=0):
    """A sample with missing wages, people who leave early, and gaps."""
    data = sj.simulate(model, truth, n, covariates=FIRST, seed=seed)
    random = np.random.default_rng(seed)
    data.loc[random.random(len(data)) < 0.15, "wage"] = np.nan
    return data[random.random(len(data)) < 0.9].sample(frac=1, random_state=seed)
