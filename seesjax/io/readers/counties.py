"""Simulated counties that resemble Jia's, for examples that must run without the real file."""

from numbers import Integral

import numpy as np
import pandas as pd

# Mean, standard deviation, minimum and maximum, from Luo and Sang's summary statistics.
_MARGINS = {
    "pop": (2.98, 0.67, 1.54, 4.37),
    "spc": (8.20, 0.47, 5.08, 10.66),
    "urban": (0.33, 0.24, 0.0, 1.0),
    "dbenton": (6.24, 0.63, 3.01, 8.29),
}
_SOUTHERN_SHARE, _MIDWEST_SHARE = 0.50, 0.42
# The paper gives no correlations, so these are assumed. The last variable runs south to north.
_CORRELATION = (
    (1.0, 0.4, 0.45, 0.0, -0.1),
    (0.4, 1.0, 0.45, 0.0, 0.3),
    (0.45, 0.45, 1.0, 0.0, 0.1),
    (0.0, 0.0, 0.0, 1.0, 0.0),
    (-0.1, 0.3, 0.1, 0.0, 1.0),
)
# Luo and Sang's maximum likelihood estimates.
_PARAMETERS = {
    "pop": 3.29,
    "spc": 2.80,
    "urban": 2.32,
    "walmart:Intercept": -22.29,
    "walmart:dbenton": -1.90,
    "walmart:southern": 1.10,
    "kmart:Intercept": -35.99,
    "kmart:midwest": 0.65,
    "delta": 1.65,
}
_PLAYERS = ("walmart", "kmart")
# Best responses contract by delta / 4 at each step, so this many reach machine precision.
_BEST_RESPONSES = 50


def simulated_counties(n: int = 2065, seed: int = 0) -> pd.DataFrame:
    """Draw SIMULATED counties: no row describes a real place.

    `pop`, `spc`, `urban`, `dbenton`, `southern` and `midwest` are drawn with the means, standard
    deviations and limits that Luo and Sang report for Jia's data. `walmart` and `kmart` are drawn
    from the logit entry game at their maximum likelihood estimates. The frame's
    `attrs["simulated"]` is True, and `attrs["parameters"]` holds those true values.
    """
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"`n` must be a positive integer, not {n!r}.")
    rng = np.random.default_rng(seed)
    columns = _draw_covariates(rng, n)
    entered = rng.random((len(_PLAYERS), n)) < _entry_probabilities(columns)
    frame = pd.DataFrame(columns | dict(zip(_PLAYERS, entered.astype(np.int64), strict=True)))
    frame.attrs = {"simulated": True, "parameters": dict(_PARAMETERS)}
    return frame


def _draw_covariates(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Beta margins, put in the order of correlated normal draws."""
    normal = np.linalg.cholesky(_CORRELATION) @ rng.standard_normal((len(_CORRELATION), n))
    *ranks, north = normal.argsort(axis=1).argsort(axis=1)
    columns = {}
    for (name, (mean, std, low, high)), rank in zip(_MARGINS.items(), ranks, strict=True):
        centre, variance = (mean - low) / (high - low), (std / (high - low)) ** 2
        concentration = centre * (1 - centre) / variance - 1
        draws = rng.beta(centre * concentration, (1 - centre) * concentration, n)
        columns[name] = low + (high - low) * np.sort(draws)[rank]
    quantile = (north + 0.5) / n
    columns["southern"] = (quantile < _SOUTHERN_SHARE).astype(np.int64)
    columns["midwest"] = (quantile > 1 - _MIDWEST_SHARE).astype(np.int64)
    return columns


def _entry_probabilities(columns: dict[str, np.ndarray]) -> np.ndarray:
    profit = np.zeros((len(_PLAYERS), len(columns["pop"])))
    for name, coefficient in _PARAMETERS.items():
        owner, _, column = name.rpartition(":")
        if column != "delta":
            who = _PLAYERS.index(owner) if owner else slice(None)
            profit[who] += coefficient * (1.0 if column == "Intercept" else columns[column])
    p = np.zeros_like(profit)
    for _ in range(_BEST_RESPONSES):
        p = 1 / (1 + np.exp(_PARAMETERS["delta"] * p[::-1] - profit))
    return p
