"""A dynamic game by brute force in NumPy: every state, every profile of actions, every market."""

import itertools

import numpy as np
from scipy.special import log_softmax


class Oracle:
    """`payoff(theta, actions, levels, size, income)` has the firms last. Sizes count from 1."""

    def __init__(self, payoff, move, firms, choices, levels, size_moves, discount):
        own = np.array(list(itertools.product(range(levels), repeat=firms)))
        self.picks = np.array(list(itertools.product(range(len(choices)), repeat=firms)))
        self.payoff, self.discount, self.choices = payoff, discount, np.array(choices)
        self.levels = np.tile(own, (len(size_moves), 1))
        self.sizes = np.repeat(np.arange(len(size_moves)), len(own))
        self.digits = levels ** np.arange(firms)[::-1]
        following = move(self.levels[..., None], self.choices)
        self.allowed = (following >= 0) & (following < levels)
        reached = move(self.levels[:, None], self.choices[self.picks]).clip(0, levels - 1)
        arrives = np.eye(len(own))[reached @ self.digits]
        moves = np.asarray(size_moves)[self.sizes][:, None, :, None] * arrives[:, :, None]
        self.moves = moves.reshape(len(self.sizes), len(self.picks), -1)
        self.logs = None

    def solve(self, theta, income=(0.0,)):
        """The log chances, by market, state, firm and action."""
        income, firms = np.reshape(income, (-1, 1, 1, 1)), np.arange(len(self.digits))
        at = self.choices[self.picks], self.levels[:, None], self.sizes[:, None, None] + 1
        flows = self.payoff(theta, *at, income) + 0 * income
        sides = np.eye(len(self.choices))[self.picks]
        logs = self.logs
        if logs is None:
            logs = log_softmax(np.where(self.allowed, 0, -200.0), axis=-1)[None]
        for _ in range(5000):
            each = logs[:, :, firms, self.picks]
            joint = np.exp(each.sum(axis=-1))
            means = (joint[..., None] * flows).sum(axis=2) - (np.exp(logs) * logs).sum(axis=-1)
            chain = (joint[:, :, None] @ self.moves)[:, :, 0]
            values = np.linalg.solve(np.eye(len(self.sizes)) - self.discount * chain, means)
            totals = flows + self.discount * self.moves @ values[:, None]
            rivals = np.exp(each.sum(axis=-1, keepdims=True) - each)
            worth = np.einsum("mspi,pia->msia", rivals * totals, sides)
            new = log_softmax(np.where(self.allowed, worth, -200.0), axis=-1)
            if np.abs(np.exp(new) - np.exp(logs)).max() < 1e-11:
                self.logs = new
                return new
            logs = log_softmax(0.7 * new + 0.3 * logs, axis=-1)
        raise AssertionError("Best responses did not settle.")

    def steady_state(self, theta):
        logs = self.solve(theta)[0]
        joint = np.exp(logs[:, np.arange(len(self.digits)), self.picks].sum(axis=-1))
        return np.linalg.matrix_power(np.einsum("sp,spt->st", joint, self.moves), 4096)[0]

    def fit(self, start, actions, levels, sizes=1, income=None):
        """The MLE and its standard errors, by Fisher scoring."""
        count = len(self.sizes) // (self.sizes.max() + 1)
        states = (np.asarray(sizes) - 1) * count + np.asarray(levels, int) @ self.digits
        markets = 0 * states if income is None else np.arange(len(states))
        chosen = np.asarray(actions)[..., None] == self.choices

        def logs(theta):
            return self.solve(theta, (0.0,) if income is None else income)[markets, states]

        theta = np.array(start, dtype=float)
        for _ in range(30):
            nudges = 1e-4 * np.eye(len(theta))
            slopes = np.array([logs(theta + h) - logs(theta - h) for h in nudges]) / 2e-4
            information = np.einsum("jnia,knia->jk", slopes * np.exp(logs(theta)), slopes)
            step = np.linalg.solve(information, (slopes * chosen).sum(axis=(1, 2, 3)))
            theta, errors = theta + step, np.sqrt(np.diag(np.linalg.inv(information)))
            if np.abs(step / errors).max() < 1e-3:
                return theta, errors
        raise AssertionError("Scoring did not settle.")


def entry_payoff(theta, active, lagged, size, income):
    """Fixed costs, size, competition, entry cost, and perhaps income."""
    firms = active.shape[-1]
    growth, competition, entry_cost, wealth = (*theta[firms:], 0)[:4]
    crowding = np.log1p(active.sum(axis=-1, keepdims=True) - active)
    earnings = theta[:firms] + growth * size + wealth * income - competition * crowding
    return active * (earnings - entry_cost * (1 - lagged))


def entry_oracle(firms, size_moves, discount=0.95):
    return Oracle(entry_payoff, lambda lag, a: a + 0 * lag, firms, [0, 1], 2, size_moves, discount)
