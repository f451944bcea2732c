"""One small entry game, its clean data, and what it means for two fits to agree."""

import numpy as np
import pandas as pd
from scipy.special import expit

import seesjax as sj

ROWS = 400
PLAYERS = {"ann": "near_ann", "bob": "near_bob"}
MARKET = "size + coast"
GAME = sj.models.EntryGame(PLAYERS, MARKET)
TRUTH = {
    "size": 0.25,
    "coast": 0.5,
    "ann:Intercept": -1.0,
    "ann:near_ann": 1.5,
    "bob:Intercept": -0.5,
    "bob:near_bob": -1.0,
    "delta": 1.0,
}


def clean_markets(seed=0):
    """Every column is float64, and every value is exact in float32."""
    rng = np.random.default_rng(seed)
    size, coast = rng.integers(0, 12, ROWS), rng.integers(0, 2, ROWS)
    near = rng.normal(size=(2, ROWS)).astype(np.float32)
    own = [
        TRUTH[f"{j}:Intercept"] + TRUTH[f"{j}:near_{j}"] * near[k] for k, j in enumerate(PLAYERS)
    ]
    profit = TRUTH["size"] * size + TRUTH["coast"] * coast + np.array(own)
    p = np.zeros_like(profit)
    for _ in range(40):
        p = expit(profit - TRUTH["delta"] * p[::-1])
    columns = {"size": size, "coast": coast, "district": rng.integers(0, 40, ROWS)}
    columns |= dict(zip(PLAYERS.values(), near, strict=True))
    columns |= dict(zip(PLAYERS, rng.random(p.shape) < p, strict=True))
    return pd.DataFrame(columns).astype(float)


def assert_identical(result, clean):
    assert result.converged
    pd.testing.assert_series_equal(result.params, clean.params, check_exact=True)
    pd.testing.assert_frame_equal(result.cov, clean.cov, check_exact=True)
    assert (result.loglik, result.nobs) == (clean.loglik, clean.nobs)


def assert_agrees(result, clean, back=None):
    """`back` is the matrix that takes the result's parameters to those of the clean fit."""
    assert result.converged
    if back is None:
        back = identity(clean)
    back = back.loc[clean.params.index, result.params.index]
    gaps = (back @ result.params - clean.params) / clean.std_errors
    np.testing.assert_allclose(gaps, 0, atol=1e-5)
    errors = np.sqrt(np.diag(back @ result.cov @ back.T))
    np.testing.assert_allclose(errors, clean.std_errors, rtol=1e-5)
    np.testing.assert_allclose(result.loglik, clean.loglik, rtol=0, atol=1e-5)


def identity(result):
    names = result.params.index
    return pd.DataFrame(np.eye(len(names)), names, names)
