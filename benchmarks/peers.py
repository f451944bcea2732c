"""The same jobs without seesjax, written as a competent user of each tool would.

Each fit returns its estimates and standard errors. Imports are inside the functions, so that a
peer's first run pays only for what it uses.
"""

import functools
import warnings

import numpy as np

# statsmodels warns about degrees of freedom in every generic fit.
warnings.filterwarnings("ignore", "df_(model|resid)")

SPLINES = 6
KNOTS = np.r_[0, 0, 0, np.linspace(0, 1, SPLINES - 2), 1, 1, 1]


def monopoly_study(fit, replications, n, seed):
    """Draw and fit in a loop."""
    from scipy.special import lambertw

    rng, rows = np.random.default_rng(seed), []
    for _ in range(replications):
        x = rng.uniform(size=n)
        rows.append(fit(x, lambertw(x).real + rng.standard_normal(n)))
    return np.array(rows)


@functools.cache
def _monopoly_likelihood():
    from scipy.special import lambertw
    from statsmodels.base.model import GenericLikelihoodModel

    class Monopoly(GenericLikelihoodModel):
        def loglikeobs(self, params):
            price = lambertw(params[0] * self.exog[:, 0]).real
            return -0.5 * (self.endog - price) ** 2 - 0.5 * np.log(2 * np.pi)

    return Monopoly


def monopoly_statsmodels(x, y):
    """Maximum likelihood by Newton's method, with SciPy's Lambert W."""
    fit = _monopoly_likelihood()(y, x[:, None]).fit(np.ones(1), method="newton", disp=0)
    return fit.params[0], fit.bse[0]


@functools.cache
def _splines():
    """The basis, and the penalty's nodes, weights and basis: six Gauss nodes in each interval."""
    from scipy.interpolate import BSpline

    basis = BSpline(KNOTS, np.eye(SPLINES), 3)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    intervals = SPLINES - 3
    nodes = (np.arange(intervals)[:, None] + (nodes + 1) / 2).ravel() / intervals
    return basis, nodes, np.tile(weights, intervals) * 500 / intervals, basis(nodes)


def monopoly_numpy_sees(x, y):
    """Joint SEES and the paper's rule for ω, with the paper's hand-derived Hessian."""
    basis, nodes, weights, at_nodes = _splines()
    at_data = basis(x)
    gram, moments = at_data.T @ at_data, at_data.T @ y

    @np.errstate(over="ignore")
    def loss(z, omega):
        beta, p = z[:-1], at_nodes @ z[:-1]
        gap = p * np.exp(p) - z[-1] * nodes
        return beta @ (gram @ beta / 2 - moments) + omega * weights @ gap**2

    def derivatives(z, omega):
        p = at_nodes @ z[:-1]
        grown, mass = np.exp(p), 2 * omega * weights
        gap = p * grown - z[-1] * nodes
        jacobian = np.column_stack([(grown * (1 + p))[:, None] * at_nodes, -nodes])
        gradient, hessian = jacobian.T @ (mass * gap), jacobian.T * mass @ jacobian
        gradient[:-1] += gram @ z[:-1] - moments
        hessian[:-1, :-1] += gram + at_nodes.T * (mass * gap * grown * (2 + p)) @ at_nodes
        return gradient, hessian

    z, omega, before = np.r_[np.linalg.solve(gram, moments), 1.0], 1.0, None
    for _ in range(8):
        for _ in range(100):
            gradient, hessian = derivatives(z, omega)
            step = np.linalg.solve(hessian, -gradient)
            if abs(gradient @ step) < 1e-8:
                break
            step, level = -np.sign(gradient @ step) * step, loss(z, omega)
            while loss(z + step, omega) > level and np.abs(step).max() > 1e-12:
                step = step / 2
            z = z + step
        error = np.sqrt(np.linalg.inv(hessian)[-1, -1])
        interval = z[-1] - 1.96 * error, z[-1] + 1.96 * error
        if before is not None:
            common = min(interval[1], before[1]) - max(interval[0], before[0])
            if common >= 0.95 * max(interval[1] - interval[0], before[1] - before[0]):
                break
        before, omega = interval, 10 * omega
    return z[-1], error


def entry_statsmodels(counties):
    """statsmodels around a NumPy fixed point, started from logits."""
    from scipy.special import expit
    from statsmodels.base.model import GenericLikelihoodModel
    from statsmodels.discrete.discrete_model import Logit

    n = len(counties)
    design = np.zeros((2, n, 8))
    design[:, :, :3] = counties[["pop", "spc", "urban"]]
    design[0, :, 3:6] = np.column_stack([np.ones(n), counties[["dbenton", "southern"]]])
    design[1, :, 6:] = np.column_stack([np.ones(n), counties["midwest"]])
    entered = counties[["walmart", "kmart"]].to_numpy(float).T

    class Game(GenericLikelihoodModel):
        def loglikeobs(self, params):
            profit = design @ params[:-1]
            p = expit(profit)
            for _ in range(1000):
                index = profit - params[-1] * p[::-1]
                p, last = expit(index), p
                if np.abs(p - last).max() < 1e-12:
                    break
            return (entered * index - np.logaddexp(0, index)).sum(axis=0)

    logit = Logit(entered.ravel(), design.reshape(2 * n, -1)).fit(disp=0)
    game = Game(entered[0], np.column_stack([design.sum(axis=0), entered[1]]))
    fit = game.fit(np.r_[logit.params, 0.0], method="newton", disp=0)
    return fit.params, fit.bse


def bus_econirl(buses):
    """econirl's NFXP, given the same transition matrix."""
    from econirl.datasets import rust_bus_reward_spec
    from econirl.estimators import NFXP

    states, keep = np.arange(90), np.zeros((90, 90))
    for step, share in enumerate(np.bincount(buses["increment"]) / len(buses)):
        keep[states, np.minimum(states + step, 89)] += share
    transitions = np.stack([keep, np.tile(keep[0], (90, 1))])
    model = NFXP(90, discount=0.9999, utility=rust_bus_reward_spec(90), se_method="asymptotic")
    model.fit(buses, state="state", action="decision", id="bus_id", transitions=transitions)
    return tuple(
        np.array([values["replacement_cost"], 1000 * values["operating_cost"]])
        for values in (model.params_, model.se_)
    )
