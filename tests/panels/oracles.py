"""Likelihoods written in NumPy alone, and panels made as untidy as real ones."""

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, log_expit, log_softmax, logsumexp


def untidy(panel, unit, seed=0):
    """Shuffled, with gaps, and with units that enter late."""
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, panel["period"].max() // 2, panel[unit].max() + 1)[panel[unit]]
    kept = panel[(panel["period"] >= entry) & (rng.random(len(panel)) < 0.9)]
    return kept.sample(frac=1, random_state=seed)


def assert_is_the_mle(result, loglik, truth):
    """Within 0.02 standard errors of where SciPy ends, starting from the truth."""
    assert result.converged, result.status
    start, root = (
        np.array([truth[name] for name in result.params.index]),
        np.linalg.cholesky(result.cov),
    )
    found = optimize.minimize(
        lambda z: -loglik(start + root @ z), 0 * start, tol=1e-4, jac="3-point"
    )
    gaps = (result.params - start - root @ found.x) / result.std_errors
    assert gaps.abs().max(skipna=False) < 0.02
    assert abs(result.loglik + found.fun) < 0.1
    # The sample came from these values, which checks the simulation too.
    assert (np.abs(result.params - start) < 4 * result.std_errors).all()


def bus_rows(data, n_states, cost, slope, discount):
    """Each row's log-likelihood in Rust's model, by policy iteration."""
    states, moves = np.arange(n_states), np.zeros((2, n_states, n_states))
    for step, share in enumerate(np.bincount(data["increment"]) / len(data)):
        moves[0, states, np.minimum(states + step, n_states - 1)] += share
    moves[1] = moves[0, 0]
    utility, values = np.stack([-0.001 * slope * states, np.full(n_states, -cost)]), 0.0 * states
    for _ in range(14):
        log_policy = log_softmax(utility + discount * moves @ values, axis=0)
        policy = np.exp(log_policy)
        matrix = np.eye(n_states) - discount * np.einsum("as,ast->st", policy, moves)
        values = np.linalg.solve(matrix, np.sum(policy * (utility - log_policy), axis=0))
    return log_policy[data["decision"], data["state"]]


def entry_rows(data, profits, delta):
    """Each row's log-likelihood in the game of firms a and b, by best responses."""
    index = profits
    for _ in range(60):
        index = profits - delta * expit(index[:, ::-1])
    return log_expit((2 * data[["a", "b"]].to_numpy() - 1) * index).sum(axis=1)


def joint(units, by_type, log_odds):
    """Each unit's log-probability of its rows and of each of two types."""
    totals = pd.DataFrame(np.column_stack(by_type)).groupby(np.asarray(units)).sum()
    return totals + np.column_stack([log_expit(-log_odds), log_expit(log_odds)])


def mixed(units, by_type, log_odds):
    return logsumexp(joint(units, by_type, log_odds), axis=1).sum()
